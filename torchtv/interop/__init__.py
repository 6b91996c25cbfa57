"""Adapters for torchvision, deepinv and SciPy. Each loads its library only when it is used."""

from typing import TYPE_CHECKING

from torchtv._lazy import lazy_exports

if TYPE_CHECKING:
    from torchtv.interop.deepinv import TVDenoiser as TVDenoiser
    from torchtv.interop.deepinv import TVPrior as TVPrior
    from torchtv.interop.deepinv import from_deepinv as from_deepinv
    from torchtv.interop.deepinv import to_deepinv as to_deepinv
    from torchtv.interop.scipy import to_scipy as to_scipy
    from torchtv.interop.torchvision import Denoise as Denoise

_EXPORTS = {
    "Denoise": "torchvision",
    "TVDenoiser": "deepinv",
    "TVPrior": "deepinv",
    "from_deepinv": "deepinv",
    "to_deepinv": "deepinv",
    "to_scipy": "scipy",
}
__all__ = list(_EXPORTS)
__getattr__, __dir__ = lazy_exports(__name__, _EXPORTS)
