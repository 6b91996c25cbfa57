"""The class that every solver extends."""

from collections.abc import Callable
from typing import cast

from torchtv._base.tensors import one_of
from torchtv.kernels.gpu.runtime import has_kernels
from torchtv.problem import Problem
from torchtv.solvers import driver
from torchtv.solvers.core.iteration import HasUnknown, Iteration, S
from torchtv.solvers.core.loop import Settings
from torchtv.solvers.core.solution import Solution
from torchtv.solvers.registry import SOLVERS, default_solver, quickest_solver


class Solver(Iteration[S]):
    """One iteration, which the driver runs to convergence or for a fixed number of steps.

    A state is a frozen dataclass with an attribute `x`, the current unknown. Every tensor of it
    that a step changes has the batch as its first axis. `step` changes nothing in place and reads
    no value, so it runs under autograd and on any device.

    Args:
        primal_factor, dual_factor: Positive factors on the solver's own step sizes: numbers,
            tensors or parameters. The iteration converges while neither exceeds one.
    """

    def forward(
        self,
        problem: Problem,
        *,
        tol: float = 1e-3,
        max_iter: int | None = None,
        gradient: str | None = None,
        state: HasUnknown | None = None,
        progress: bool = False,
        callback: Callable[[S], object] | None = None,
    ) -> Solution[S]:
        """Solve `problem`, from its start or from the `state` of an earlier solution.

        The keywords are those of the tasks.
        """
        settings = Settings(tol, max_iter, gradient, progress, callback)
        return driver.solve(self, problem, settings, state)


class Fusable(Solver[S]):
    """A solver that writes its plain step and its fused step as one `_step`."""

    fused = True

    def step(self, problem: Problem, state: S) -> S:
        return self._step(problem, state, fused=False)

    def fused_step(self, problem: Problem, state: S) -> S:
        return self._step(problem, state, fused=self.fused and has_kernels(problem.start))

    def _step(self, problem: Problem, state: S, fused: bool) -> S:
        raise NotImplementedError


def resolve_solver(solver: Solver | str | None, problem: Problem, *, fixed: bool = False) -> Solver:
    """The module that `solver=` stands for: itself, the one named, or for None the quickest.

    With `fixed`, None is the default for a fixed number of steps: Chambolle-Pock or ADMM.
    """
    if isinstance(solver, Solver):
        return solver
    if solver is None:
        return cast(Solver, default_solver(problem) if fixed else quickest_solver(problem))
    return cast(Solver, SOLVERS[one_of(solver, SOLVERS, "solver")]())
