"""A denoising network as the regulariser (Venkatakrishnan, Bouman and Wohlberg, 2013)."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchtv._base.tensors import per_image
from torchtv.functionals import Penalty
from torchtv.models.regularizers import NO_OBJECTIVE, Regularizer
from torchtv.operators import Gradient
from torchtv.problem import Problem, Term

_LEVEL = 0.04  # of the range: the noise that the network is asked to remove in each step


@dataclass(frozen=True)
class Denoiser(Regularizer):
    """Any denoiser as a prior: `net(image, sigma=s)` stands for the prox of s² R.

    With `weight="auto"` it takes the place of the shipped network in `regularizer="learned"`: it
    improves on the total-variation result, in 12 steps or `max_iter`. A numeric weight is about the
    noise's variance. With one, or with a `solver`, that solver takes 24 steps or `max_iter` from
    the task's plain start. Gradients go through the steps. The network gets `(B, C, *size)` images
    and a `(B,)` sigma.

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
class Learned(Regularizer):
    """What `regularizer="learned"` stands for: a network improves on the task's convex result.

    Attributes:
        net: A denoiser as for `Denoiser`, in place of the shipped prior.
        start: The regulariser of that first result; by default the task's own.
        steps: How often such a `net` is applied.
        strength: In denoising, a factor on the noise's level as the network is told it.
    """

    net: Callable[..., Tensor] | None = None
    start: Regularizer | str | None = None
    steps: int = 12
    strength: float = 1.0

    def add_to(self, problem: Problem, weight: Tensor, gradient: Gradient) -> Problem:
        raise ValueError(NO_OBJECTIVE)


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
