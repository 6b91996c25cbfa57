"""A proximal gradient step whose length differs between pixels, with multiplicative momentum."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import image_dot, per_image
from torchtv.functionals.norms import AXIS
from torchtv.problem import Term

SWEEPS = 2  # warm steps on the prox's dual
LEAST_SHARE = 0.25  # the least share of a pixel that a step leaves
MOST_MOMENTUM = 2.0  # the largest factor by which momentum changes one


class ScaledStep(NamedTuple):
    """A forward-backward step from v, in the diagonal `metric`.

    Values stay between `floor` and `ceiling`. `sigma` is the dual step where the metric is ½.
    """

    penalty: Term
    v: Tensor
    metric: Tensor
    gradient: Tensor
    sigma: Tensor
    floor: Tensor
    ceiling: float

    @property
    def largest_metric(self) -> Tensor:
        return self.metric if self.metric.shape[1] == 1 else self.metric.amax(1, keepdim=True)

    def __call__(self, dual: Tensor, old: Tensor, beta: Tensor) -> tuple[Tensor, ...]:
        """The new point, the next v, the dual, and a product that is negative at a reversal."""
        term, v = self.penalty, self.v
        least = (LEAST_SHARE * v).maximum(per_image(self.floor, v))

        def descend(dual: Tensor) -> Tensor:
            free = v - self.metric * (self.gradient + term.pull(dual, v))
            return free.maximum(least).clamp_max(self.ceiling)

        own = beside = self.largest_metric
        for axis in range(2, v.ndim):
            edged = torch.cat([own, own.narrow(axis, -1, 1)], axis)
            beside = beside.maximum(edged.narrow(axis, 1, own.shape[axis]))
        sigma = (per_image(self.sigma, v) / (own + beside)).unsqueeze(AXIS)
        for _ in range(SWEEPS):
            # At the extrapolated point, as in Tseng (2008), or primal and dual would oscillate.
            point = descend(dual) - per_image(beta, v) * old
            dual = term.functional.conjugate_prox(dual + sigma * term.operator(point), sigma)
        new = descend(dual)
        move = new - old
        factor = (1 + per_image(beta, v) * move.abs() / new.minimum(old)).clamp_max(MOST_MOMENTUM)
        ahead = torch.where(move > 0, new * factor, new / factor)
        return new, ahead, dual, image_dot((new - v) / self.metric, move)
