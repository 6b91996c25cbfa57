"""The maths of each task: functions from `(B, C, ...)` tensors and parameters to a `Problem`."""

from torchtv.models.assemble import assemble
from torchtv.models.deblurring import deblurring
from torchtv.models.demosaicing import demosaicing
from torchtv.models.denoising import denoising, inpainting
from torchtv.models.resampling import resampling
from torchtv.models.restoring import restoring
from torchtv.models.zooming import zooming

__all__ = [
    "assemble",
    "deblurring",
    "demosaicing",
    "denoising",
    "inpainting",
    "resampling",
    "restoring",
    "zooming",
]
