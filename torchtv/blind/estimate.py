"""Choose among the kinds of blur, and give the choice's reliability."""

import math
from dataclasses import dataclass
from typing import get_args

import torch
from torch import Tensor

from torchtv import models
from torchtv._base.tensors import in_transform, one_of, readable, whole
from torchtv._base.warnings import DataWarning, warn
from torchtv.blind import parametric, taps
from torchtv.blind.likelihood import Periodogram
from torchtv.blind.phase import phase_of
from torchtv.blind.regions import CONTRAST, View
from torchtv.blind.reliability import reliability
from torchtv.blind.shake import fit_shake
from torchtv.operators.grid import embed, window
from torchtv.solvers import ADMM
from torchtv.typing import BlurKind

LEAST_SIDE, MOST_SIZE, MOST_SIDE = 32, 401, 4096
"""Of an image; of a kernel; of the middle of a larger image, which stands for the whole."""

LOW_RELIABILITY = 0.5
"""A confidence under this is warned of."""

# These are from `scripts/calibrate_blind.py`.
MODEL_PENALTY, SHAKE_DISCOUNT = 0.005, 0.85  # on the log-likelihood of a richer model
DISK_BONUS = 1.3  # no shake has rings of spectral zeros, and a free kernel fits a disk badly
LEAST_WIDTH = 0.75  # a kernel this narrow is no blur
MOST_CHANGE = 1.38  # that deblurring makes, over the contrast
FREE_ERROR, FITTED_ERROR = 0.04, 0.02  # a reliable psf's error as a noise, over the contrast
UNRELIABLE_ERROR = 0.025  # what a confidence of 0 adds to that

_LENS_WIDTH = 1.0  # a Gaussian under a pixel wide is an ordinary lens
_SPECTRUM_SIDE, _EDGES_SIDE, _LEAST_RELIABILITY = 1024, 512, 0.1
_TRIAL_SIDE, _KERNELS_ACROSS, _TRIAL_WEIGHT, _TRIAL_STEPS = 320, 14, 2e-3, 15


@dataclass(frozen=True)
class Estimate:
    """Each image's kernel, its kind, and its confidence from 0 to 1."""

    kernels: list[Tensor]
    kinds: list[str]
    confidence: Tensor

    @property
    def psf(self) -> Tensor:
        """The kernels as `deblur` takes them: `(h, w)` for one image, else `(B, 1, h, w)`."""
        if len(self.kernels) < 2:
            return self.kernels[0] if self.kernels else self.confidence.new_ones(1, 1)
        sides = [max(kernel.shape[axis] for kernel in self.kernels) for axis in (0, 1)]
        return torch.stack([_sized(kernel, sides) for kernel in self.kernels])[:, None]

    @property
    def error(self) -> Tensor:
        """The noise, over each image's contrast, that stands for its kernel's error."""
        least = [{"none": 0, "shake": FREE_ERROR}.get(kind, FITTED_ERROR) for kind in self.kinds]
        blurs = self.confidence.new_tensor([bool(kernel.max() < 1) for kernel in self.kernels])
        unreliability = (1 - self.confidence).square() * blurs
        return self.confidence.new_tensor(least) + UNRELIABLE_ERROR * unreliability


@torch.no_grad()
def estimate(images: Tensor, kind: BlurKind = "auto", size: int | None = None) -> Estimate:
    """The blur of each of the `(B, C, H, W)` images, whose missing samples are not finite."""
    one_of(kind, get_args(BlurKind), "psf or kind (if a name)")
    reach = _checked_reach(images, size)
    found = [_of_one(View.of(image), kind, reach) for image in images]
    for index, (_, name, score) in enumerate(found):
        if score < LOW_RELIABILITY:
            which = f" of image {index}" if len(found) > 1 else ""
            warn(
                f"the estimated psf{which} ({name}) is uncertain, with a confidence of "
                f"{score:.2f}: the blur may vary over the frame, or edges may be too few. "
                "Deblur a crop of the part that matters, or give psf or its kind",
                DataWarning,
            )
    confidences = images.new_tensor([score for *_, score in found])
    kernels = [kernel.to(images) for kernel, *_ in found]
    return Estimate(kernels, [name for _, name, _ in found], confidences)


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


def _of_one(view: View, kind: BlurKind, reach: int) -> tuple[Tensor, str, float]:
    point = view.grey.new_ones(1, 1)
    if reach == 0 or view.grey.std() < 1e-6:
        return point, "none", 1.0
    place = view.best_place(_EDGES_SIDE)
    spectrum = Periodogram(view.around(place, _SPECTRUM_SIDE))
    tried = {"gaussian": parametric.fit_gaussian(spectrum, reach)}
    if kind in ("auto", "disk"):
        tried["disk"] = parametric.fit_disk(spectrum, reach)
    if kind in ("auto", "shake"):
        tried["shake"] = fit_shake(view, place, reach, spectrum, tried["gaussian"])
    if kind in ("auto", "motion"):
        tried["motion"] = parametric.fit_motion(
            spectrum, reach, tried["gaussian"], tried.get("shake")
        )
    is_unexplained, blurs, edges = False, [], view.around(place, _EDGES_SIDE)
    for name in _by_evidence(spectrum, tried) if kind == "auto" else [kind]:
        if name == "gaussian" and is_unexplained:
            break
        kernel = tried[name].to(point)
        kernel = taps.normalised(_sized(kernel, [min(n, 2 * reach + 1) for n in kernel.shape]))
        ambiguity = phase_of(edges, kernel).ambiguity if name == "shake" else 0
        if kind != "auto" or _is_a_blur(view, place, kernel, name, ambiguity):
            score = reliability(view, kernel, name)
            blurs.append((kernel, name, score * (1 - ambiguity)))
            # A Gaussian has no spectral zeros as evidence, so it needs a higher reliability.
            least = LOW_RELIABILITY if name == "gaussian" else _LEAST_RELIABILITY
            if kind != "auto" or score > least:
                # An ambiguous shake shows that there is a blur, but a likelier kind is kept.
                return blurs[0] if ambiguity > LOW_RELIABILITY else blurs[-1]
        is_unexplained |= name != "gaussian" and taps.width(kernel) > _LENS_WIDTH
    # The spectrum may show a blur although no kernel that was found undoes it.
    return point, "none", _LEAST_RELIABILITY if is_unexplained else reliability(view, point, "none")


def _by_evidence(spectrum: Periodogram, tried: dict[str, Tensor]) -> list[str]:
    """The kinds that do no worse than a Gaussian, the likeliest first, less their overfit."""
    misfits = spectrum.fit(list(tried.values())).misfit.nan_to_num(math.inf).tolist()
    evidence = {
        name: misfits[0] - value - MODEL_PENALTY for name, value in zip(tried, misfits, strict=True)
    }
    overfit = spectrum.overfit(tried["shake"])
    evidence["shake"] = SHAKE_DISCOUNT * (evidence["shake"] - overfit) - MODEL_PENALTY
    evidence["gaussian"] = 0.0
    evidence["disk"] *= DISK_BONUS
    return sorted((n for n in evidence if evidence[n] >= 0), key=lambda n: -evidence[n])


def _is_a_blur(
    view: View, place: tuple[float, float], kernel: Tensor, name: str, ambiguity: float
) -> bool:
    """Stripes in a sharp scene mimic a blur's zeros, but undoing that blur wrecks the picture.

    The weaker the evidence for a kernel, the less its deconvolution may change the picture.
    """
    if taps.width(kernel) < (_LENS_WIDTH if name == "gaussian" else LEAST_WIDTH):
        return False
    # In a window only a few kernels wide, a true blur has taken most of the contrast.
    side = min(max(_TRIAL_SIDE, _KERNELS_ACROSS * max(kernel.shape)), _SPECTRUM_SIDE)
    grey = view.around(place, side).normalised().grey
    problem = models.deblurring(grey[None, None], kernel, _TRIAL_WEIGHT)
    change = (ADMM()(problem, tol=0, max_iter=_TRIAL_STEPS).result - grey).std() / CONTRAST
    return bool(change < MOST_CHANGE * (0.5 if name == "gaussian" else 1 - ambiguity / 2))


def _sized(kernel: Tensor, sides: list[int]) -> Tensor:
    """Cropped or padded about its centre."""
    common = [min(pair) for pair in zip(sides, kernel.shape, strict=True)]
    inner = window(
        kernel, [(n - c) // 2 for n, c in zip(kernel.shape, common, strict=True)], common
    )
    return embed(inner, [(n - c) // 2 for n, c in zip(sides, common, strict=True)], sides)
