"""Solvers by name, and the default for a problem."""

import re
from typing import TYPE_CHECKING

from torchtv import solvers
from torchtv._tensors import one_of
from torchtv.problem import Problem

if TYPE_CHECKING:
    from torchtv.solvers.core.base import Solver

SOLVERS = {
    re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower(): name
    for name in solvers.__all__  # type: ignore[attr-defined]
    if name not in ("Solution", "Solver", "resolve_solver")
}
"""Each name for `solver=`, with the export of `torchtv.solvers` that it stands for."""


def resolve_solver(solver: "Solver | str | None", problem: Problem) -> "Solver":
    """The module that `solver=` stands for: itself, the one named, or for None the default."""
    if solver is None:
        return default_solver(problem)
    if hasattr(solver, "init") and hasattr(solver, "step"):
        return solver  # type: ignore[return-value]
    return _named(one_of(solver, SOLVERS, "solver"))  # type: ignore[arg-type]


def default_solver(problem: Problem) -> "Solver":
    """Chambolle-Pock where the fit has a prox in closed form, else ADMM."""
    return _named("chambolle-pock" if problem.fit.has_prox(problem.start) else "admm")


def check_fit(solver: "Solver", problem: Problem) -> None:
    """Refuse a solver that does not fit the problem, naming those that do."""
    if objection := solver.objection(problem):
        fitting = [name for name in SOLVERS if not _named(name).objection(problem)]
        raise ValueError(
            f"solver {solver.name or type(solver).__name__!r} {objection}. "
            f"These fit this problem: {', '.join(fitting)}"
        )


def _named(name: str) -> "Solver":
    return getattr(solvers, SOLVERS[name])()
