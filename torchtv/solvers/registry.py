"""The package's solvers by name, and the choice among them."""

import functools
from collections.abc import Callable
from typing import TypeVar

from torchtv.problem import Problem
from torchtv.solvers.core.iteration import Iteration

Kind = TypeVar("Kind", bound=type[Iteration])

SOLVERS: dict[str, type[Iteration]] = {}
"""Each name for `solver=`. Importing `torchtv.solvers` fills it."""


def named(name: str) -> Callable[[Kind], Kind]:
    """Give a solver's class its name for `solver=`, and let its `cost` make it the default."""

    def register(kind: Kind) -> Kind:
        kind.name, SOLVERS[name] = name, kind
        return kind

    return register


def quickest_solver(problem: Problem, *, linear: bool = False) -> Iteration:
    """The default for a solve to `tol`: that of least `cost`. A `linear` one takes a load."""
    bidders = [solver for solver in _bidders(tuple(SOLVERS)) if solver.takes_load or not linear]
    return type(min(bidders, key=lambda solver: solver.cost(problem)))()


@functools.lru_cache(maxsize=1)
def _bidders(names: tuple[str, ...]) -> list[Iteration]:
    return [SOLVERS[name]() for name in names if SOLVERS[name].cost is not Iteration.cost]


def default_solver(problem: Problem) -> Iteration:
    """The default for a fixed number of steps, and the stand-in for a solver that lacks a hook.

    Stored networks were trained on this choice, so it does not follow `cost`.
    """
    if not problem.fit.has_prox(problem.start):
        return SOLVERS["admm"]()
    bends = problem.fit.operator.order == 0 and any(t.operator.order == 2 for t in problem.terms)
    inexact = SOLVERS["inexact-admm"]()
    return inexact if bends and not inexact.objection(problem) else SOLVERS["chambolle-pock"]()


def check_fit(solver: Iteration, problem: Problem) -> None:
    """Refuse a solver that does not fit the problem, naming those that do."""
    if objection := solver.objection(problem):
        fitting = [name for name, kind in SOLVERS.items() if not kind().objection(problem)]
        raise ValueError(
            f"solver {solver.name or type(solver).__name__!r} {objection}. "
            f"These fit this problem: {', '.join(fitting)}"
        )
