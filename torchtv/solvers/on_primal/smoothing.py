"""Solvers that smooth TV, with continuation: the smoothing falls as they converge."""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar, TypeVar, Unpack, cast

import torch
from torch import Tensor

from torchtv.problem import Problem
from torchtv.solvers.core.iteration import Factors
from torchtv.solvers.parts import gradual

_FIRST = 0.03  # of the range
_COUNT_OFFSET = 3  # steps
_MOST_BIAS_RATIO = 10  # an iterate that hardly moves as the smoothing falls is not biased by it
_ROUNDINGS = 8  # differences of fewer roundings than this are noise


@dataclass(frozen=True)
class State(gradual.Progress):
    """`smoothing` is each image's present size, which falls to `finest`."""

    smoothing: Tensor
    finest: Tensor


S = TypeVar("S", bound=State)


class Smoothed(gradual.Gradual[S]):
    """A solver of a smoothed regulariser, which rounds differences below a size.

    That size starts at a share of the image's range. It falls as 1 / k^`haste` while the iterate
    keeps up, and waits while it does not, so the limit is the minimiser of the problem itself.

    Args:
        smoothing: A size to keep instead, in the image's values. The limit is then the smoothed
            problem's minimiser, and `tol` refers to that.
    """

    haste: ClassVar[float]
    """The exponent of the continuation."""

    bias: ClassVar[float] = 1.0
    """The RMS error that smoothing typically leaves, over its size."""

    def __init__(self, smoothing: Tensor | float | None = None, **factors: Unpack[Factors]) -> None:
        super().__init__(**factors)
        self.smoothing = gradual.positive(smoothing, "smoothing")

    def init(self, problem: Problem) -> S:
        x, scale = problem.start, problem.scale()
        if self.smoothing is None:
            first, finest = _FIRST * scale, _ROUNDINGS * torch.finfo(x.dtype).eps * scale
        else:
            first = finest = self.smoothing * torch.ones_like(scale)
        return cast(S, State(*gradual.first_fields(problem, x), first, finest))

    def residual(self, problem: Problem, state: S) -> Tensor | None:
        travel = super().residual(problem, state)
        assert travel is not None
        if self.smoothing is not None:
            return travel
        bias = self.bias * (state.smoothing - state.finest)
        return torch.clamp(bias, travel, _MOST_BIAS_RATIO * travel)

    def _advanced(
        self,
        problem: Problem,
        state: S,
        x: Tensor,
        wanted: Tensor | None = None,
        **fields: object,
    ) -> S:
        """`state` one step later. `wanted` is the step's RMS length, had it not been cut short."""
        new = gradual.advanced(problem, state, x, **fields)
        rate = self.haste / (state.count + _COUNT_OFFSET)
        # About the move of an iterate that only follows the smoothing down.
        following = rate * state.smoothing
        settled = following / (following + (new.move if wanted is None else wanted))
        smoothing = torch.maximum(state.smoothing / (1 + rate * settled), state.finest)
        return dataclasses.replace(new, smoothing=smoothing)
