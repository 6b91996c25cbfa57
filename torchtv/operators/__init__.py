"""Linear maps with explicit adjoints."""

from typing import TYPE_CHECKING

from torchtv._lazy import lazy_exports

if TYPE_CHECKING:
    from torchtv.operators.base import Operator as Operator
    from torchtv.operators.blur import Blur as Blur
    from torchtv.operators.colour import LumaChromaTransform as LumaChromaTransform
    from torchtv.operators.dct import BlockDCT as BlockDCT
    from torchtv.operators.decimation import Decimation as Decimation
    from torchtv.operators.decimation import SpectralWindow as SpectralWindow
    from torchtv.operators.fourier import FourierSampling as FourierSampling
    from torchtv.operators.gradient import Gradient as Gradient
    from torchtv.operators.linear import Linear as Linear
    from torchtv.operators.mask import Mask as Mask
    from torchtv.operators.mosaic import Mosaic as Mosaic
    from torchtv.operators.nufft import NUFFT as NUFFT
    from torchtv.operators.select import Channels as Channels
    from torchtv.operators.select import Crop as Crop
    from torchtv.operators.spline import SplineSampling as SplineSampling
    from torchtv.operators.varying_blur import VaryingBlur as VaryingBlur
    from torchtv.operators.wavelet import Wavelet as Wavelet

_EXPORTS = {
    "BlockDCT": "dct",
    "Blur": "blur",
    "Channels": "select",
    "Crop": "select",
    "Decimation": "decimation",
    "FourierSampling": "fourier",
    "Gradient": "gradient",
    "Linear": "linear",
    "LumaChromaTransform": "colour",
    "Mask": "mask",
    "Mosaic": "mosaic",
    "NUFFT": "nufft",
    "Operator": "base",
    "SpectralWindow": "decimation",
    "SplineSampling": "spline",
    "VaryingBlur": "varying_blur",
    "Wavelet": "wavelet",
}
__all__ = list(_EXPORTS)
__getattr__, __dir__ = lazy_exports(__name__, _EXPORTS)
