"""Choose among the candidates for a blur, and say how far to trust the choice."""

from dataclasses import dataclass
from typing import NamedTuple, get_args

import torch
from torch import Tensor

from torchtv._base.networks import shipped
from torchtv._base.tensors import in_transform, one_of, readable, whole
from torchtv._base.warnings import DataWarning, warn
from torchtv.blind import taps
from torchtv.blind.candidates import SEARCHES, Candidates
from torchtv.blind.critic import Critic
from torchtv.blind.regions import View
from torchtv.typing import BlurKind

LEAST_SIDE, MOST_SIZE, MOST_SIDE = 32, 401, 4096
"""Of an image; of a kernel; of the middle of a larger image, which stands for the whole."""

DOUBTFUL, HOPELESS = 0.6, 0.35
"""Under the first confidence there is a warning; under the second, a kernel is not used."""

# These are from `scripts/calibrate_blind.py`.
FREE_ERROR, FITTED_ERROR = 0.04, 0.02  # a sure psf's error as a noise, over the contrast
DOUBTFUL_ERROR = 0.025  # what a confidence of 0 adds to that

_SURE, _NEAR = 0.9, 1.2  # a confidence, and a shortfall in dB, at which the searches end


class Appraised(NamedTuple):
    """The `psf` argument that gives a kernel, that kernel, and the chance that it succeeds."""

    psf: str
    kernel: Tensor
    confidence: float


@dataclass(frozen=True)
class Estimate:
    """For each image, the chosen candidate and then the runners-up."""

    ranked: list[list[Appraised]]
    like: Tensor

    @property
    def kernels(self) -> list[Tensor]:
        return [own[0].kernel.to(self.like) for own in self.ranked]

    @property
    def kinds(self) -> list[str]:
        return [own[0].psf.partition(":")[0] for own in self.ranked]

    @property
    def confidence(self) -> Tensor:
        return self.like.new_tensor([own[0].confidence for own in self.ranked])

    @property
    def error(self) -> Tensor:
        """The noise, over each image's contrast, that stands for its kernel's error."""
        least = [{"none": 0, "shake": FREE_ERROR}.get(kind, FITTED_ERROR) for kind in self.kinds]
        error = self.like.new_tensor(least)
        return error + DOUBTFUL_ERROR * (1 - self.confidence).square() * (error > 0)

    @property
    def psf(self) -> Tensor:
        """The kernels as `deblur` takes them: `(h, w)` for one image, else `(B, 1, h, w)`."""
        if len(self.ranked) < 2:
            return self.kernels[0] if self.ranked else self.like.new_ones(1, 1)
        return taps.stacked(self.kernels)[:, None]


@torch.no_grad()
def estimate(images: Tensor, kind: BlurKind = "auto", size: int | None = None) -> Estimate:
    """The blur of each of the `(B, C, H, W)` images, whose missing samples are not finite."""
    one_of(kind, get_args(BlurKind), "psf or kind (if a name)")
    reach = _checked_reach(images, size)
    with torch.autocast(images.device.type, enabled=False):
        ranked = [_ranked(View.of(image), kind, reach) for image in images]
    for index, (chosen, *others) in enumerate(ranked):
        if chosen.confidence < DOUBTFUL:
            warn(_doubt(chosen, others, f" of image {index}" * (len(ranked) > 1)), DataWarning)
    return Estimate(ranked, images.new_empty(0))


def _ranked(view: View, kind: BlurKind, reach: int) -> list[Appraised]:
    if reach == 0 or view.grey.std() < 1e-6:
        return [Appraised("none", view.grey.new_ones(1, 1), 1.0)]
    searches = SEARCHES if kind in ("auto", "shake") else (None,)
    tried = Candidates(view, reach, searches[0])
    best, is_settled = _appraised(tried)
    for style in searches[1:]:
        if not is_settled:
            tried.search(style, best["shake"].kernel)
            best, is_settled = _appraised(tried)
    chosen = next(iter(best.values())) if kind == "auto" else best[kind]
    none, blurs = best.pop("none"), list(best.values())
    if kind == "auto" and chosen.confidence < max(none.confidence, HOPELESS):
        chosen = none
    elif kind == "shake" and chosen.confidence < HOPELESS:
        chosen = none._replace(confidence=chosen.confidence)  # the caller expects a blur
    usable = [own for own in blurs if own.psf != "shake" or own.confidence >= HOPELESS]
    return [chosen, *(own for own in usable if own is not chosen)]


def _appraised(tried: Candidates) -> tuple[dict[str, Appraised], bool]:
    """The best of each kind, by falling gain; and whether more searches would add little."""
    gains, shortfalls, odds = shipped(Critic, tried.evidence.device)(tried.evidence)
    # The best of many searches is likelier to have fooled the critic than one alone.
    is_shake = odds.new_tensor([own.kind == "shake" for own in tried.found])
    odds = odds - is_shake * is_shake.sum().clamp_min(1).log()
    chances, order = (
        odds.sigmoid().mean(0).tolist(),
        gains.mean(0).argsort(descending=True).tolist(),
    )
    best: dict[str, Appraised] = {}
    for index in order:
        own = tried.found[index]
        best.setdefault(own.kind, Appraised(own.psf, own.kernel, chances[index]))
    if "shake" in best:
        best["shake"] = best["shake"]._replace(kernel=taps.sharpened(best["shake"].kernel))
    is_near = chances[order[0]] > _SURE and bool(shortfalls.mean(0)[order[0]] < _NEAR)
    return best, is_near or chances[0] > _SURE


def _doubt(chosen: Appraised, others: list[Appraised], which: str) -> str:
    verdict = f"the estimated psf{which} ({chosen.psf}) is uncertain"
    if chosen.psf == "none":
        verdict = f"not deblurred: every estimate of the psf{which} is too uncertain"
    guesses = " or ".join([own.psf for own in others if ":" in own.psf][:2])
    return (
        f"{verdict}, with a confidence of {chosen.confidence:.2f}. The blur may vary over the "
        "frame, or edges may be too few. Deblur a crop of the part that matters, or give a psf, "
        f"such as {guesses}; --plot shows what they give"
    )


def _checked_reach(images: Tensor, size: int | None) -> int:
    if in_transform() or not readable(images):
        raise ValueError("a psf cannot be estimated inside a transform or a traced graph: give psf")
    if images.ndim != 4 or images.is_complex():
        raise ValueError("a psf can be estimated only for a real image with ndim=2: give psf")
    side = min(images.shape[2:])
    if side < LEAST_SIDE:
        raise ValueError(
            f"an image of {tuple(images.shape[2:])} pixels is too small to show its blur, which "
            f"needs {LEAST_SIDE} a side: give psf"
        )
    if not images.isfinite().all(1).flatten(1).any(1).all():
        raise ValueError("image is missing at every sample, so it shows no blur")
    if size is None:
        return min(max(side // 12, min(side // 5, 20)), 100)
    if whole(size, "size") > (most := min(side // 2, MOST_SIZE)):
        raise ValueError(f"size must be at most {most} for this image, not {size}")
    return (size - 1) // 2
