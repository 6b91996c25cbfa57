"""What ADMM asks of its x-update."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, TypeVar

from torch import Tensor

from torchtv.functionals import Box, Functional
from torchtv.problem import Problem, Term

_ON_X = Term(Box())  # made here because a compiled step cannot build a module


@dataclass(frozen=True, kw_only=True)
class ADMMState:
    """A dual variable and a penalty σ for each split term. An x-step adds its own fields.

    `last_check` holds the primal and then the dual iterates at the last of the `checks`.
    """

    duals: tuple[Tensor, ...]
    sigmas: tuple[Tensor, ...]
    checks: int = 0
    last_check: tuple[Tensor, ...] = ()

    if TYPE_CHECKING:

        @property
        def x(self) -> Tensor: ...


S = TypeVar("S", bound=ADMMState)

Ascent = tuple[Term, Tensor, Tensor]
"""The inputs of one dual update: the term, the point at which it is taken, and its step σ."""

Ascended = Sequence[tuple[Tensor, Tensor | None]]
"""Each term's new dual p, and Kᴴ p; None where the term before has summed both."""


class Tuning(NamedTuple):
    """The solver's arguments. `sigma` is None for automatic penalties."""

    sigma: Tensor | float | None
    relaxation: float
    primal_factor: Tensor | float
    dual_factor: Tensor | float


class XStep(Generic[S]):
    """Solves M Δx = −(∇h(x) + Σ Kᵢᴴ pᵢ), exactly or not, where M = ∇²h + Σ σᵢ Kᵢᴴ Kᵢ."""

    warm_up: ClassVar[int]
    """The number of checks before the penalties start to adapt."""

    biases: ClassVar[tuple[float, float]]
    """For `balanced`: that of the first split term, and that of the others."""

    def split_terms(self, problem: Problem) -> list[Term]:
        """The terms fᵢ(Kᵢ x) that have a dual variable. The others make up h."""
        raise NotImplementedError

    def init(self, problem: Problem, tuning: Tuning) -> S:
        raise NotImplementedError

    def ascents(self, problem: Problem, state: S, tuning: Tuning) -> list[Ascent]:
        raise NotImplementedError

    def solve(self, problem: Problem, state: S, ascended: Ascended, tuning: Tuning) -> S:
        """The next state, from the last one and the new duals."""
        raise NotImplementedError

    def with_sigmas(self, problem: Problem, state: S, sigmas: tuple[Tensor, ...]) -> S:
        """The same iterates, with M factorised anew."""
        raise NotImplementedError

    def primals(self, state: S) -> tuple[Tensor, ...]:
        """What each split term's operator is applied to."""
        return (state.x,) * len(state.duals)

    def opened(self, problem: Problem, state: S) -> S:
        """The state at its first check, where it may leave the penalties of `tol=0` behind."""
        return state

    def travel(self, problem: Problem, state: S, term: Term, move: Tensor) -> Tensor:
        """The primal move against which a term's penalty is balanced."""
        # A projector's spectrum also slows the frequencies that it does not see.
        return 10 * term.operator(move) if term.operator.has_ramp else term.operator(move)

    def refreshed(self, problem: Problem, state: S) -> S:
        """The state without the rounding errors that its recurrences have gathered."""
        return state


def on_x(functional: Functional) -> Term:
    """f(x), with no operator."""
    return dataclasses.replace(_ON_X, functional=functional)
