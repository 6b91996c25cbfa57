"""Jobs with Rician noise, whose data term needs the noise's level whatever the weight."""

from dataclasses import replace
from functools import partial

import torch

from torchtv._base.tensors import readable
from torchtv.calls.job import Job
from torchtv.models.fidelity import check_magnitudes
from torchtv.noise.rician import rician_sigma, stabilised


def with_rician_level(job: Job) -> Job:
    """The job with its sigma settled, once for all of its tiles."""
    if job.options.noise != "rician":
        return job
    check_magnitudes(job.data)
    if job.options.sigma is None and not (job.is_image and readable(job.data)):
        raise ValueError(
            'noise="rician" needs sigma here: it is estimated only from an image on a grid, and '
            "outside any torch.func transform or traced graph"
        )
    if job.options.sigma is not None or job.estimate_sigma is not None:
        return job
    return replace(job, estimate_sigma=partial(torch.clone, rician_sigma(job.data, job.known)))


def as_gaussian(job: Job) -> Job:
    """A job with even, Gaussian noise of the same level, which takes the same settings."""
    sigma = job.sigma()
    data = stabilised(job.data.detach(), sigma) if job.is_image else job.data
    given = sigma if job.exact_without_sigma else job.options.sigma
    gaussian = job.with_options(noise="gaussian", sigma=given)
    return replace(gaussian, data=data, estimate_sigma=None)
