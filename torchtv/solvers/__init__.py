"""Iterations, and the one driver that runs them."""

from typing import TYPE_CHECKING

from torchtv._lazy import lazy_exports

if TYPE_CHECKING:
    from torchtv.solvers.admm import ADMM as ADMM
    from torchtv.solvers.base import Solver as Solver
    from torchtv.solvers.chambolle_pock import ArrowHurwicz as ArrowHurwicz
    from torchtv.solvers.chambolle_pock import ChambollePock as ChambollePock
    from torchtv.solvers.registry import resolve_solver as resolve_solver
    from torchtv.solvers.solution import Solution as Solution

_EXPORTS = {
    "ADMM": "admm",
    "ArrowHurwicz": "chambolle_pock",
    "ChambollePock": "chambolle_pock",
    "Solution": "solution",
    "Solver": "base",
    "resolve_solver": "registry",
}
__all__ = list(_EXPORTS)
__getattr__, __dir__ = lazy_exports(__name__, _EXPORTS)
