"""Iterations, and the one driver that runs them."""

from typing import TYPE_CHECKING

from torchtv._lazy import lazy_exports

if TYPE_CHECKING:
    from torchtv.solvers.admm import ADMM as ADMM
    from torchtv.solvers.base import Solver as Solver
    from torchtv.solvers.bermudez_moreno import BermudezMoreno as BermudezMoreno
    from torchtv.solvers.chambolle import Chambolle as Chambolle
    from torchtv.solvers.chambolle_pock import ArrowHurwicz as ArrowHurwicz
    from torchtv.solvers.chambolle_pock import ChambollePock as ChambollePock
    from torchtv.solvers.chan_golub_mulet import ChanGolubMulet as ChanGolubMulet
    from torchtv.solvers.conjugate_gradient import ConjugateGradient as ConjugateGradient
    from torchtv.solvers.dual_nesterov import DualNesterov as DualNesterov
    from torchtv.solvers.fista import FISTA as FISTA
    from torchtv.solvers.forward_backward import ForwardBackward as ForwardBackward
    from torchtv.solvers.gradient_descent import GradientDescent as GradientDescent
    from torchtv.solvers.implicit_euler import ImplicitEuler as ImplicitEuler
    from torchtv.solvers.lagged_diffusivity import LaggedDiffusivity as LaggedDiffusivity
    from torchtv.solvers.nesterov import Nesterov as Nesterov
    from torchtv.solvers.newton import Newton as Newton
    from torchtv.solvers.projected_gradient import ProjectedGradient as ProjectedGradient
    from torchtv.solvers.registry import resolve_solver as resolve_solver
    from torchtv.solvers.solution import Solution as Solution
    from torchtv.solvers.subgradient import Subgradient as Subgradient
    from torchtv.solvers.uzawa import Uzawa as Uzawa

# Each solver and its file. `solver=` takes the name in lower case with hyphens: "chambolle-pock".
_SOLVERS = {
    "ChambollePock": "chambolle_pock",
    "ArrowHurwicz": "chambolle_pock",
    "ADMM": "admm",
    "Chambolle": "chambolle",
    "BermudezMoreno": "bermudez_moreno",
    "ForwardBackward": "forward_backward",
    "FISTA": "fista",
    "Nesterov": "nesterov",
    "DualNesterov": "dual_nesterov",
    "ProjectedGradient": "projected_gradient",
    "Subgradient": "subgradient",
    "GradientDescent": "gradient_descent",
    "Newton": "newton",
    "LaggedDiffusivity": "lagged_diffusivity",
    "ChanGolubMulet": "chan_golub_mulet",
    "ImplicitEuler": "implicit_euler",
    "Uzawa": "uzawa",
    "ConjugateGradient": "conjugate_gradient",
}
_EXPORTS = _SOLVERS | {"Solution": "solution", "Solver": "base", "resolve_solver": "registry"}
__all__ = list(_EXPORTS)
__getattr__, __dir__ = lazy_exports(__name__, _EXPORTS)
