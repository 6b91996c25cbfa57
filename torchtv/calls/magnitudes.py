"""Jobs with Rician noise, whose data term needs the noise's level whatever the weight."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchtv._base.tensors import checkable, image_sum, readable
from torchtv.calls.job import Job
from torchtv.noise.rician import rician_sigma, stabilised

_RINGING = 0.01  # the share of an image's sum that interpolation may leave below 0


def with_rician_level(job: Job) -> Job:
    """The job with its data checked and its sigma settled, once for all of its tiles."""
    if job.options.noise != "rician" or (job.is_image and job.estimate_sigma is not None):
        return job
    _check_magnitudes(job.data)
    sigma = job.given("sigma")
    if sigma is None and not (job.is_image and readable(job.data)):
        raise ValueError(
            'noise="rician" needs sigma here: it is estimated only from an image on a grid, and '
            "outside any torch.func transform or traced graph"
        )
    sigma = rician_sigma(job.data, job.known) if sigma is None else sigma
    return replace(job, estimate_sigma=partial(torch.clone, sigma))


def _check_magnitudes(data: Tensor) -> None:
    if data.is_complex():
        raise ValueError('noise="rician" is for magnitudes; complex data has "gaussian" noise')
    if checkable(data) and (image_sum((-data).relu()) > _RINGING * image_sum(data.abs())).any():
        raise ValueError('noise="rician" is for magnitudes, but much of the data is negative')


def as_gaussian(job: Job) -> Job:
    """A job with even, Gaussian noise of the same level, which takes the same settings."""
    sigma = job.sigma()
    data = stabilised(job.data.detach(), sigma) if job.is_image else job.data
    given = sigma if job.exact_without_sigma else job.options.sigma
    gaussian = job.with_options(noise="gaussian", sigma=given)
    return replace(gaussian, data=data, estimate_sigma=None)
