"""A proximal gradient step whose length differs between pixels, with multiplicative momentum."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import image_dot, per_image
from torchtv.functionals.norms import AXIS
from torchtv.problem import Term

SWEEPS = 2  # warm steps on the prox's dual
MOST_FALL = 0.25  # the least share of a pixel that a step leaves
MOST_LEAP = 2.0  # the largest factor by which momentum changes one


class ScaledStep(NamedTuple):
    """From v down `slope`, each pixel by its `metric`, and then the penalty's prox in that metric.

    Values stay between `floor` and `ceiling`. `sigma` is the dual step where the metric is ½.
    """

    penalty: Term
    v: Tensor
    metric: Tensor
    slope: Tensor
    sigma: Tensor
    floor: Tensor
    ceiling: float

    @property
    def widest(self) -> Tensor:
        return self.metric if self.metric.shape[1] == 1 else self.metric.amax(1, keepdim=True)

    def __call__(self, dual: Tensor, old: Tensor, beta: Tensor) -> tuple[Tensor, ...]:
        """The new point, the next v, the dual, and a number that is negative if it turned back."""
        term, v = self.penalty, self.v
        least = (MOST_FALL * v).maximum(per_image(self.floor, v))

        def descend(dual: Tensor) -> Tensor:
            free = v - self.metric * (self.slope + term.pull(dual, v))
            return free.maximum(least).clamp_max(self.ceiling)

        own = beside = self.widest
        for axis in range(2, v.ndim):
            edged = torch.cat([own, own.narrow(axis, -1, 1)], axis)
            beside = beside.maximum(edged.narrow(axis, 1, own.shape[axis]))
        sigma = (per_image(self.sigma, v) / (own + beside)).unsqueeze(AXIS)
        for _ in range(SWEEPS):
            # The dual sees where the momentum leads, as in Tseng (2008), or the two would ring.
            lead = descend(dual) - per_image(beta, v) * old
            dual = term.functional.conjugate_prox(dual + sigma * term.operator(lead), sigma)
        new = descend(dual)
        move = new - old
        leap = (1 + per_image(beta, v) * move.abs() / new.minimum(old)).clamp_max(MOST_LEAP)
        ahead = torch.where(move > 0, new * leap, new / leap)
        return new, ahead, dual, image_dot((new - v) / self.metric, move)
