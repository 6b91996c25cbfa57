"""Total-variation image restoration as differentiable PyTorch operators and solvers."""

from typing import TYPE_CHECKING

from torchtv._lazy import lazy_exports

if TYPE_CHECKING:
    from torchtv._warnings import ConvergenceWarning as ConvergenceWarning
    from torchtv.models.regularizers import TGV as TGV
    from torchtv.models.regularizers import Huber as Huber
    from torchtv.models.regularizers import LumaChroma as LumaChroma
    from torchtv.models.regularizers import Regularizer as Regularizer
    from torchtv.problem import Problem as Problem
    from torchtv.problem import Term as Term
    from torchtv.tasks.info import Info as Info
    from torchtv.tasks.restoration import deblur as deblur
    from torchtv.tasks.restoration import demosaic as demosaic
    from torchtv.tasks.restoration import denoise as denoise
    from torchtv.tasks.restoration import inpaint as inpaint
    from torchtv.tasks.restoration import restore as restore

_EXPORTS = {
    "ConvergenceWarning": "_warnings",
    "Huber": "models.regularizers",
    "Info": "tasks.info",
    "LumaChroma": "models.regularizers",
    "Problem": "problem",
    "Regularizer": "models.regularizers",
    "TGV": "models.regularizers",
    "Term": "problem",
    "deblur": "tasks.restoration",
    "demosaic": "tasks.restoration",
    "denoise": "tasks.restoration",
    "functionals": "",
    "inpaint": "tasks.restoration",
    "io": "",
    "metrics": "",
    "models": "",
    "noise": "",
    "operators": "",
    "plot": "",
    "psf": "",
    "restore": "tasks.restoration",
    "simulate": "",
    "solvers": "",
}
__all__ = list(_EXPORTS)
__getattr__, __dir__ = lazy_exports(__name__, _EXPORTS)
