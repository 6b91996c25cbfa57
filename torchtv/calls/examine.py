"""The analysis of a job's data, told what the caller said of the noise."""

from torchtv._base.tensors import tiny
from torchtv.analysis.report import Analysis, analyse
from torchtv.calls.job import Job
from torchtv.noise.model import NoiseModel


def analysis_of(job: Job) -> Analysis:
    """Under a blur the noise is taken as white, since blurred texture mimics correlation."""
    known = None if job.known is None else job.known.expand(job.data.shape)
    photons, white = job.options.noise == "poisson", job.psf is not None
    return analyse(job.data, known, _described_noise(job), photons=photons, white=white)


def _described_noise(job: Job) -> NoiseModel | None:
    gain, silent = job.given("gain"), job.is_noise_free
    if job.options.sigma is None and gain is None and not (job.estimate_sigma or silent):
        return None
    data, ndim = job.data.real, job.data.ndim - 2
    zeros = data.new_zeros(len(data))
    variance = zeros if silent or gain is not None else job.sigma().square()
    if job.options.noise != "poisson":
        return NoiseModel.white(variance, zeros, variance, ndim)
    mean = data.flatten(1).mean(1)
    if gain is None:
        gain = variance / mean.clamp_min(tiny(mean))
    return NoiseModel.white(gain * mean, gain, zeros, ndim)
