"""A denoising network as the regulariser (Venkatakrishnan, Bouman and Wohlberg, 2013)."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchtv._base.tensors import per_image
from torchtv.functionals import Penalty
from torchtv.models.regularizers import Regularizer
from torchtv.operators import Gradient
from torchtv.problem import Problem, Term

_LEVEL = 0.04  # of the range: the noise that the network is asked to remove in each step


@dataclass(frozen=True)
class Denoiser(Regularizer):
    """Any denoiser as a prior: `net(image, sigma=s)` stands for the prox of s² R.

    The weight is about the noise's variance, which `weight="auto"` takes. No network need be a true
    prox, so a solve takes a fixed number of steps, 24 unless `max_iter` says otherwise, and its
    gradient goes through them. The network gets `(B, C, *size)` images and a `(B,)` sigma.

    Examples:
        >>> import torch, torchtv
        >>> prior = torchtv.Denoiser(lambda x, sigma: torchtv.denoise(x, sigma))
        >>> sharp = torchtv.deblur(torch.ones(8, 8), torch.ones(3, 3), 1e-4, regularizer=prior)
        >>> sharp[0, :2].round(decimals=4)
        tensor([1., 1.])
    """

    degree: ClassVar[int] = 2
    fixed_steps: ClassVar[int | None] = 24
    net: Callable[..., Tensor]

    def add_to(self, problem: Problem, weight: Tensor, gradient: Gradient) -> Problem:
        if weight[0].numel() > 1:
            raise ValueError("a Denoiser's weight is a number or one for each image, not a map")
        level = (_LEVEL * problem.scale()).detach()
        if problem.is_denoising:  # at the noise's own level, the fit and the prior weigh the same
            level = level.maximum(weight.detach().flatten().sqrt())
        prior = Term(NetworkProx(weight, self.net, level))
        return dataclasses.replace(problem, penalties=(*problem.penalties, prior))

    def weight_for(self, sigma: Tensor, scale: Tensor) -> Tensor:
        return sigma.maximum(2e-3 * scale).square()


@dataclass(frozen=True)
class NetworkProx(Penalty):
    """The functional whose prox is `net`, with steps at which it denoises at about `level`."""

    is_opaque: ClassVar[bool] = True
    is_convex: ClassVar[bool] = False
    net: Callable[..., Tensor]
    level: Tensor

    def value(self, z: Tensor) -> Tensor:
        return z.real.new_zeros(len(z))

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        sigma = (per_image(step, z) * self.weight).sqrt().flatten()
        return self.net(z, sigma=sigma.expand(len(z)))

    def stiffness(self, size: Tensor) -> Tensor:
        # ADMM's penalty is three times this.
        return self.weight.flatten() / (3 * self.level.square())
