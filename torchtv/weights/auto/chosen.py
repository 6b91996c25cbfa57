"""What the automatic rule chose, as a rule of its own that needs no search."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchtv._base.tensors import per_channel, tiny
from torchtv.analysis.report import Analysis
from torchtv.calls.job import Job
from torchtv.calls.options import Options
from torchtv.noise.local import local_mean
from torchtv.noise.model import DARKEST, local_brightness
from torchtv.solvers.splitting.richardson_lucy import is_uneven
from torchtv.weights.auto.trust import defects_of, with_lamps, with_trust
from torchtv.weights.auto.window import has_wide_halo
from torchtv.weights.base import Choice

_HALO_STEPS = 800
"""For the light outside the frame. Sparse light, which would take thousands, gets a quarter."""


@dataclass(frozen=True)
class Chosen(Choice):
    """Settings for a batch, whose maps are made anew from the image or the tile at hand.

    Attributes:
        weight: `(B, 1)`, or `(B, C)` to treat the channels apart; where it varies, its mean.
        brightness: Where the weight of a Poisson fit behind a blur follows it, its mean.
        is_bounded: Whether the result is held above 0.
        has_lamps: Whether white stands for a light that was clipped.
    """

    takes_one_image = True

    analysis: Analysis
    brightness: Tensor | None = None
    is_bounded: bool = False
    has_lamps: bool = False

    @classmethod
    def form(cls, job: Job, analysis: Analysis, *, is_apart: bool, is_bounded: bool) -> "Chosen":
        """The settings, but for the weight's size."""
        ones = job.data.real.new_ones(len(job.data), job.data.shape[1] if is_apart else 1)
        chosen = cls(ones, ones[:, 0], analysis, is_bounded=is_bounded)
        if not (job.blurs_only and job.psf is not None and job.options.noise == "poisson"):
            return chosen
        tame = analysis.tamed(job.data)
        if not (is_uneven(tame) | (tame != job.data).any()).any():
            return chosen
        means = tame.flatten(2).mean(2)
        return replace(chosen, brightness=means if is_apart else means.mean(1, keepdim=True))

    def settings(self, job: Job) -> dict[str, object]:
        if (defects := self.recalled(job)) is None:
            defects = defects_of(job, self.analysis)
        given = job
        job, trusted = with_trust(job, self.analysis, defects, is_bounded=self.is_bounded)
        shape, weight = self.shape(job.data), per_channel(self.weight, job.data)
        weight = weight if shape is None else weight * shape
        if job.psf is not None and job.blurs_only and job.options.noise == "gaussian":
            # A peak is trusted less, so the same weight would shrink its flux all the more.
            excess = self._excess(job.data.detach())
            weight = weight / (1 + excess) if excess.any() else weight
        if self.has_lamps:
            trusted["confidence"] = with_lamps(given, job.options.confidence, weight)
        is_map = weight[0].numel() > 1
        keywords: dict[str, object] = {"weight": weight if is_map else weight.flatten()}
        is_open = (job.options.tol, job.options.max_iter) == (Options.tol, None)
        if is_open and job.data.ndim == 5 and has_wide_halo(job.problem(1.0), job):
            keywords["max_iter"] = _HALO_STEPS // (4 if is_uneven(job.data).any() else 1)
        return trusted | self.keywords | keywords

    def shape(self, data: Tensor) -> Tensor | None:
        """The factor on the weight at each sample, if there is one.

        The Poisson fit loosens as the brightness, so the weight falls with it, and most at a star,
        which total variation would spread into a plateau.
        """
        if self.brightness is None:
            return None
        data, is_shared = data.detach(), self.weight.shape[1] == 1
        local = local_brightness(data.mean(1, keepdim=True) if is_shared else data).clamp_min(0)
        mean = per_channel(self.brightness, local)
        dimness = (1 + DARKEST) / (local / mean.clamp_min(tiny(local)) + DARKEST)
        return dimness / (1 + self._excess(data)).square()

    def _excess(self, data: Tensor) -> Tensor:
        """How far each sample's neighbourhood lies outside the ordinary range."""
        excess = self.analysis.excess(data)
        return local_mean(excess.amax(1, keepdim=True) if self.weight.shape[1] == 1 else excess, 1)
