"""Total-variation image restoration as differentiable PyTorch operators and solvers."""

from typing import TYPE_CHECKING

from torchtv._lazy import lazy_exports

if TYPE_CHECKING:
    from torchtv import frames as frames
    from torchtv._warnings import ConvergenceWarning as ConvergenceWarning
    from torchtv.models.regularizers import TGV as TGV
    from torchtv.models.regularizers import Huber as Huber
    from torchtv.models.regularizers import LumaChroma as LumaChroma
    from torchtv.models.regularizers import Regularizer as Regularizer
    from torchtv.problem import Problem as Problem
    from torchtv.problem import Term as Term
    from torchtv.tasks.info import Info as Info
    from torchtv.tasks.resample import resample as resample
    from torchtv.tasks.restoration import deblur as deblur
    from torchtv.tasks.restoration import demosaic as demosaic
    from torchtv.tasks.restoration import denoise as denoise
    from torchtv.tasks.restoration import inpaint as inpaint
    from torchtv.tasks.restoration import restore as restore
    from torchtv.tasks.weights.discrepancy import Local as Local
    from torchtv.tasks.zoom import zoom as zoom
    from torchtv.tiling import Tiles as Tiles

_EXPORTS = {
    "ConvergenceWarning": "_warnings",
    "Huber": "models.regularizers",
    "Info": "tasks.info",
    "Local": "tasks.weights.discrepancy",
    "LumaChroma": "models.regularizers",
    "Problem": "problem",
    "Regularizer": "models.regularizers",
    "TGV": "models.regularizers",
    "Term": "problem",
    "Tiles": "tiling",
    "deblur": "tasks.restoration",
    "demosaic": "tasks.restoration",
    "denoise": "tasks.restoration",
    "frames": "",
    "functionals": "",
    "inpaint": "tasks.restoration",
    "io": "",
    "metrics": "",
    "models": "",
    "noise": "",
    "operators": "",
    "plot": "",
    "psf": "",
    "resample": "tasks.resample",
    "restore": "tasks.restoration",
    "segmentation": "",
    "simulate": "",
    "solvers": "",
    "zoom": "tasks.zoom",
}
__all__ = list(_EXPORTS)
__getattr__, __dir__ = lazy_exports(__name__, _EXPORTS)
