"""How far a deconvolution trusts each sample.

An inverse spreads the error of one sample far and wide. So hot, dead and saturated samples are
ignored. Very bright ones count for less, since their photon noise and the psf's own error grow with
them, and a scene with such peaks is held above zero or its sky, or it would ring far below.
"""

import torch
from torch import Tensor

from torchtv._base.ranges import clipped, robust_range
from torchtv.analysis.defects import outliers
from torchtv.analysis.report import Analysis
from torchtv.calls.job import Job
from torchtv.calls.missing import ignoring
from torchtv.models.fidelity import checked_confidence
from torchtv.noise.local import local_mean
from torchtv.noise.model import local_brightness
from torchtv.operators.padding import dilate
from torchtv.psf import gaussian
from torchtv.typing import ArrayLike

_SHARPEST_LENS = 0.8  # a Gaussian's deviation, in pixels
_LEVEL_SKY = 4.0  # deviations of the noise, by which a level sky's darkest place lies under it
_NEARLY_WHITE, _MOST_CLIPPED = 0.97, 0.25  # a larger share is a sky or a page, which the fit needs
_LAMP_TRUST, _LAMP_REACH = 0.02, 12  # the least; and the pixels over which a light counts as wide
_LAMP_HOLD = 10.0  # trust² over the weight: a streak then loses 2 / (10 · its width) of white


def defects_of(job: Job, analysis: Analysis) -> Tensor | None:
    """True at the samples that a deconvolution should ignore; None for any other job."""
    if job.psf is None or not job.blurs_only or job.data.is_complex():
        return None
    if job.options.noise not in ("gaussian", "poisson"):  # an absolute fit resists them by itself
        return torch.zeros_like(job.data, dtype=torch.bool)
    return analysis.defects(job.data.detach(), job.kernels()) & ~_is_exact(job)


def with_trust(
    job: Job, analysis: Analysis, defects: Tensor | None, *, is_bounded: bool = False
) -> tuple[Job, dict[str, object]]:
    """The job with its confidence and bounds suited to the data, and the keywords that changed."""
    if defects is None:
        return job, {}
    given, data = job.options, job.data.detach()
    job = ignoring(job, defects) if defects.any() else job
    if given.noise == "gaussian" and (excess := analysis.excess(job.data.detach())).any():
        own = checked_confidence(job.options.confidence, data)
        job = job.with_options(confidence=(1 + excess).rsqrt() * (1 if own is None else own))
        is_bounded = is_bounded or _is_light(job.data.detach(), analysis)
    if is_bounded and given.bounds is None:
        job = job.with_options(bounds=(_floor(job.data.detach(), analysis), None))
    changed = ("confidence", "bounds")
    now = job.options
    return job, {n: getattr(now, n) for n in changed if getattr(now, n) is not getattr(given, n)}


def has_lamps(job: Job) -> bool:
    """Whether a photograph with an estimated psf has lights that are clipped at a white of 1."""
    if job.psf_error is None or job.options.noise != "gaussian" or job.data.amax() != 1:
        return False
    return bool(_lamps(job.data).float().mean() < _MOST_CLIPPED)


def with_lamps(job: Job, others: ArrayLike | None, weight: Tensor | float = 0.0) -> Tensor:
    """The confidence `others`, but for the job's own at clipped lights, and far less of it.

    More light fell there than they say, so the scene may explain them as brighter (Whyte et al.,
    2014). They keep just enough trust that the `weight` cannot put them out, which for a wide one
    is next to none.
    """
    own, rest = (checked_confidence(c, job.data) for c in (job.options.confidence, others))
    lamps, ones = _lamps(job.data), torch.ones_like(job.data)
    narrowness = (1 - local_mean(lamps.to(ones), _LAMP_REACH)).square()
    trust = (_LAMP_HOLD * weight * narrowness).sqrt().clamp(_LAMP_TRUST, 1)
    return (trust * (ones if own is None else own)).where(lamps, ones if rest is None else rest)


def _lamps(images: Tensor) -> Tensor:
    """JPEG and a camera's tone curve round the clip off, so the neighbours go with them."""
    return dilate(images.detach() >= _NEARLY_WHITE, 2)


def without_hot_pixels(job: Job) -> tuple[Job, dict[str, object]]:
    """For a zoom, which would ring around them: ignore extreme samples too sharp for any lens."""
    data = job.data.detach()
    low, high = robust_range(data, 2)
    extreme = clipped(data, low, high) != data
    if data.is_complex() or not extreme.any():
        return job, {}
    deviation = (high - low).reshape(*low.shape, 1, 1) / 6
    hot = extreme & outliers(data, gaussian(_SHARPEST_LENS).to(data), deviation) & ~_is_exact(job)
    if not hot.any():
        return job, {}
    job = ignoring(job, hot)
    return job, {"confidence": job.options.confidence}


def _is_exact(job: Job) -> Tensor:
    confidence = checked_confidence(job.options.confidence, job.data)
    return torch.tensor(False) if confidence is None else confidence.isinf()


def _is_light(data: Tensor, analysis: Analysis) -> bool:
    """Whether no part of the data is darker than zero by more than its noise."""
    darkest = local_brightness(data).flatten(2).amin(2)
    return bool((darkest >= -analysis.noise.variance.sqrt().to(darkest)).all())


def _floor(data: Tensor, analysis: Analysis) -> float:
    """Zero, or just under a level sky, into which stars would otherwise dig pits.

    In a stack, blurred light hides that level, and the darkest place shows the camera's offset.
    """
    darkest, sky = local_brightness(data).amin(), data.flatten().median()
    noise = analysis.noise.variance.sqrt().amax().to(sky)
    # In any other scene, sharp detail may lie far under the darkest blurred place.
    is_level = (sky - darkest < _LEVEL_SKY * noise) | (data.ndim == 5)
    return float((is_level * (darkest - noise)).clamp_min(0)) + 0.0
