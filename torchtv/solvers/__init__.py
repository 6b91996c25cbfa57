"""Iterations, and the one driver that runs them."""

from torchtv.solvers.base import Solver as Solver
from torchtv.solvers.base import resolve_solver as resolve_solver
from torchtv.solvers.core.solution import Solution as Solution
from torchtv.solvers.on_dual.bermudez_moreno import BermudezMoreno as BermudezMoreno
from torchtv.solvers.on_dual.chambolle import Chambolle as Chambolle
from torchtv.solvers.on_dual.dual_nesterov import DualNesterov as DualNesterov
from torchtv.solvers.on_dual.fista import FISTA as FISTA
from torchtv.solvers.on_dual.forward_backward import ForwardBackward as ForwardBackward
from torchtv.solvers.on_dual.implicit_euler import ImplicitEuler as ImplicitEuler
from torchtv.solvers.on_dual.taut_string import TautString as TautString
from torchtv.solvers.on_primal.chan_golub_mulet import ChanGolubMulet as ChanGolubMulet
from torchtv.solvers.on_primal.conjugate_gradient import ConjugateGradient as ConjugateGradient
from torchtv.solvers.on_primal.gradient_descent import GradientDescent as GradientDescent
from torchtv.solvers.on_primal.lagged_diffusivity import LaggedDiffusivity as LaggedDiffusivity
from torchtv.solvers.on_primal.nesterov import Nesterov as Nesterov
from torchtv.solvers.on_primal.newton import Newton as Newton
from torchtv.solvers.on_primal.projected_gradient import ProjectedGradient as ProjectedGradient
from torchtv.solvers.on_primal.subgradient import Subgradient as Subgradient
from torchtv.solvers.registry import SOLVERS
from torchtv.solvers.splitting.admm import ADMM as ADMM
from torchtv.solvers.splitting.admm import InexactADMM as InexactADMM
from torchtv.solvers.splitting.admm import StripeADMM as StripeADMM
from torchtv.solvers.splitting.admm import TextureADMM as TextureADMM
from torchtv.solvers.splitting.chambolle_pock import ArrowHurwicz as ArrowHurwicz
from torchtv.solvers.splitting.chambolle_pock import ChambollePock as ChambollePock
from torchtv.solvers.splitting.richardson_lucy import RichardsonLucy as RichardsonLucy
from torchtv.solvers.splitting.uzawa import Uzawa as Uzawa

__all__ = ["Solution", "Solver", "resolve_solver"]
__all__ += [kind.__name__ for kind in SOLVERS.values()]
