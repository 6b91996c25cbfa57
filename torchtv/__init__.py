"""Total-variation image restoration as differentiable PyTorch operators and solvers."""

from torchtv._lazy import lazy_exports

_EXPORTS = {
    "ConvergenceWarning": "_warnings",
    "io": "",
    "metrics": "",
    "operators": "",
    "psf": "",
    "simulate": "",
}
__all__ = list(_EXPORTS)
__getattr__, __dir__ = lazy_exports(__name__, _EXPORTS)
