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

_EXPORTS = {
    "ADMM": "admm",
    "ArrowHurwicz": "chambolle_pock",
    "BermudezMoreno": "bermudez_moreno",
    "Chambolle": "chambolle",
    "ChambollePock": "chambolle_pock",
    "ChanGolubMulet": "chan_golub_mulet",
    "ConjugateGradient": "conjugate_gradient",
    "DualNesterov": "dual_nesterov",
    "FISTA": "fista",
    "ForwardBackward": "forward_backward",
    "GradientDescent": "gradient_descent",
    "ImplicitEuler": "implicit_euler",
    "LaggedDiffusivity": "lagged_diffusivity",
    "Nesterov": "nesterov",
    "Newton": "newton",
    "ProjectedGradient": "projected_gradient",
    "Solution": "solution",
    "Solver": "base",
    "Subgradient": "subgradient",
    "Uzawa": "uzawa",
    "resolve_solver": "registry",
}
__all__ = list(_EXPORTS)
__getattr__, __dir__ = lazy_exports(__name__, _EXPORTS)
