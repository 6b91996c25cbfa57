"""Total-variation image restoration as differentiable PyTorch operators and solvers."""

from typing import TYPE_CHECKING

from torchtv._lazy import lazy_exports

if TYPE_CHECKING:
    from torchtv import frames as frames
    from torchtv._warnings import ConvergenceWarning as ConvergenceWarning
    from torchtv.models.decomposing import G1 as G1
    from torchtv.models.decomposing import L1 as L1
    from torchtv.models.decomposing import OSV as OSV
    from torchtv.models.decomposing import Meyer as Meyer
    from torchtv.models.regularizers import TGV as TGV
    from torchtv.models.regularizers import Huber as Huber
    from torchtv.models.regularizers import LumaChroma as LumaChroma
    from torchtv.models.regularizers import Regularizer as Regularizer
    from torchtv.problem import Problem as Problem
    from torchtv.problem import Term as Term
    from torchtv.tasks.decoding import dejpeg as dejpeg
    from torchtv.tasks.decomposition import decompose as decompose
    from torchtv.tasks.info import Info as Info
    from torchtv.tasks.resample import resample as resample
    from torchtv.tasks.restoration import deblur as deblur
    from torchtv.tasks.restoration import demosaic as demosaic
    from torchtv.tasks.restoration import denoise as denoise
    from torchtv.tasks.restoration import inpaint as inpaint
    from torchtv.tasks.restoration import restore as restore
    from torchtv.tasks.weights.discrepancy import Local as Local
    from torchtv.tasks.weights.iterative import Bregman as Bregman
    from torchtv.tasks.weights.iterative import DualNorm as DualNorm
    from torchtv.tasks.weights.iterative import Hierarchical as Hierarchical
    from torchtv.tasks.weights.jung import Jung as Jung
    from torchtv.tasks.zoom import zoom as zoom
    from torchtv.tiling import Tiles as Tiles

_EXPORTS = {
    "Bregman": "tasks.weights.iterative",
    "ConvergenceWarning": "_warnings",
    "DualNorm": "tasks.weights.iterative",
    "G1": "models.decomposing",
    "Hierarchical": "tasks.weights.iterative",
    "Huber": "models.regularizers",
    "Info": "tasks.info",
    "Jung": "tasks.weights.jung",
    "L1": "models.decomposing",
    "Local": "tasks.weights.discrepancy",
    "LumaChroma": "models.regularizers",
    "Meyer": "models.decomposing",
    "OSV": "models.decomposing",
    "Problem": "problem",
    "Regularizer": "models.regularizers",
    "TGV": "models.regularizers",
    "Term": "problem",
    "Tiles": "tiling",
    "deblur": "tasks.restoration",
    "decompose": "tasks.decomposition",
    "dejpeg": "tasks.decoding",
    "demosaic": "tasks.restoration",
    "denoise": "tasks.restoration",
    "frames": "",
    "functionals": "",
    "inpaint": "tasks.restoration",
    "interop": "",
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
    "streaming": "",
    "zoom": "tasks.zoom",
}
__all__ = list(_EXPORTS)
__getattr__, __dir__ = lazy_exports(__name__, _EXPORTS)
