"""A camera's offset: the level that it gives for no light, and which has no photon noise."""

import dataclasses
import math
import numbers

import torch

from torchtv._base.tensors import readable
from torchtv.calls.job import Job
from torchtv.noise.estimate import estimate_noise

_LEAST_SHARE = 0.3  # of the darkest level: an offset under that is no surer than none


def above_offset(job: Job) -> Job:
    """The job on the light alone. Counts that read noise took under the offset are clipped."""
    options, offset = job.options, _found(job) if job.dark_level is None else job.dark_level
    if not (isinstance(offset, numbers.Real) and math.isfinite(offset)):
        raise ValueError(f"offset must be one finite number, not {offset!r}")
    if offset == 0:
        return job if job.dark_level == 0 else dataclasses.replace(job, dark_level=0.0)
    light = job.data - offset
    if options.noise == "poisson":
        if readable(light) and not (light > 0).any():
            raise ValueError(
                f"offset of {offset:g} is above every sample; it is on the data's scale"
            )
        light = light.clamp_min(0)
    if options.bounds is not None:
        job = job.with_options(bounds=tuple(b if b is None else b - offset for b in options.bounds))
    return dataclasses.replace(job, data=light, offset=float(offset), dark_level=0.0)


@torch.no_grad()
def _found(job: Job) -> float:
    """The level at which the noise's variance of one image would be zero."""
    if job.data.is_complex() or (darkest := float(job.data.amin())) <= 0:
        return 0.0
    noise = estimate_noise(job.data, job.known, photons=True, white=True)
    levels = torch.where(noise.gain > 0, -noise.offset / noise.gain, 0)
    level = min(float(levels.median()), darkest)  # over the channels
    return level if level > _LEAST_SHARE * darkest else 0.0
