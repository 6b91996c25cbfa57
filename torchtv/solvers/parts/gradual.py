"""What the solvers share that converge sublinearly."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, on_host, per_image, real_dtype, safe_sqrt
from torchtv._base.tree import tensors
from torchtv.problem import Problem, Term
from torchtv.solvers.base import Solver
from torchtv.solvers.core import steps
from torchtv.solvers.core.iteration import HasUnknown, hold

_RESTART_RATIO = 2  # a step this much longer than the last means that the problem has changed
_ORDER = 2  # count · speed is the distance to go, times the power at which that falls
_REFERENCE_SPACING = 1.2


@dataclass(frozen=True)
class Progress:
    """The unknown `x`, with what the estimate of its error needs.

    Attributes:
        count: The number of steps taken.
        move: The RMS length of the last one.
        norms: ‖K‖² for each of `problem.terms`.
        reference: An earlier `x` and its `count`, from which the speed is measured.
    """

    x: Tensor
    count: Tensor
    move: Tensor
    norms: tuple[Tensor, ...]
    reference: tuple[Tensor, Tensor]


State = TypeVar("State", bound=Progress)


class Gradual(Solver[State]):
    """A solver whose state is a `Progress`.

    After many steps, a few more move very little. The state's own count therefore enters the
    estimate of the error, so that a solve that is resumed does not stop at once.
    """

    def residual(self, problem: Problem, state: State) -> Tensor | None:
        x, count = state.reference
        speed = rms(problem.output(state.x - x)) / (state.count - count).clamp_min(1)
        return state.count * speed / _ORDER

    def adapt(self, problem: Problem, state: State, tol: Tensor) -> State:
        x, count = state.reference
        old = state.count >= _REFERENCE_SPACING * count
        x = torch.where(per_image(old, x), state.x.detach(), x)
        return dataclasses.replace(state, reference=(x, torch.where(old, state.count, count)))

    def resume(self, problem: Problem, state: HasUnknown) -> State:
        """Carry on from `state` for each image whose problem is as it was; restart the others."""
        fresh = self.restart(problem, state)
        if type(state) is not type(fresh) or _layout(state) != _layout(fresh):
            return fresh
        kept = dataclasses.replace(cast(State, state), norms=fresh.norms)
        with torch.no_grad():
            unchanged = self.step(problem, kept).move <= _RESTART_RATIO * kept.move
        return hold(kept, fresh, on_host(unchanged))

    def restart(self, problem: Problem, state: HasUnknown) -> State:
        """A first state, from what any solver's `state` knows."""
        return super().resume(problem, state)


def first_fields(
    problem: Problem, x: Tensor
) -> tuple[Tensor, Tensor, Tensor, tuple[Tensor, ...], tuple[Tensor, Tensor]]:
    """The fields of a first `Progress` at `x`."""
    zeros = x.new_zeros(len(x), dtype=real_dtype(x))
    norms = tuple(term.operator.squared_norm(x) for term in problem.terms)
    return x, zeros, zeros, norms, (x.detach(), zeros)


def advanced(problem: Problem, state: State, x: Tensor, **fields: Any) -> State:
    """`state` one step later, at `x`."""
    move = rms(problem.output(x - state.x))
    return dataclasses.replace(state, x=x, count=state.count + 1, move=move, **fields)


def rms(x: Tensor) -> Tensor:
    return safe_sqrt(abs2(x).flatten(1).mean(1))


def norm_of(problem: Problem, state: Progress, term: Term) -> Tensor:
    """‖K‖² for one of the problem's terms."""
    return next(n for own, n in zip(problem.terms, state.norms, strict=True) if own is term)


def lipschitz(problem: Problem, state: Progress, terms: Iterable[Term]) -> Tensor:
    """A Lipschitz constant of the gradient of these smooth terms, for each image."""
    parts = (steps.curvature(t, state.x) * norm_of(problem, state, t) for t in terms)
    return sum(parts, torch.zeros_like(state.move))


def reciprocal(values: Tensor) -> Tensor:
    """The step for a Lipschitz constant. Any step suits a constant of 0."""
    return 1 / torch.where(values > 0, values, 1)


def positive(value: Tensor | float | None, name: str) -> Tensor | float | None:
    if value is not None and not 0 < value < torch.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return value


def _layout(state: object) -> list[tuple[torch.Size, torch.dtype]]:
    return [(tensor.shape, tensor.dtype) for tensor in tensors(state)]
