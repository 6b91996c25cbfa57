"""How good each candidate's result would be. `scripts/train_blind.py` trains it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtv.blind import taps
from torchtv.blind.likelihood import Periodogram
from torchtv.blind.parametric import Candidate
from torchtv.blind.regions import Place, View
from torchtv.blind.trial import Eye, statistics, trials
from torchtv.operators import Gradient

KINDS = ("none", "gaussian", "disk", "motion", "shake")
_NUMBERS, _COMPARED, _WIDTH, _MEMBERS = 38, 14, 48, 6
_SPECTRUM_SIDE, _QUARTER_SIDE, _TRIAL_SIDE = 1024, 384, 384
_MOST_WIDTH = 7.0  # of the kernels in training; a wider blur is tried on a smaller copy


class Witness:
    """What a picture says of any kernel: by its spectrum, its quarters, and a trial."""

    def __init__(self, view: View, place: Place, eye: Eye) -> None:
        self.view, self.place, self.eye = view, place, eye
        self.spectrum = Periodogram(view.around(place, _SPECTRUM_SIDE))
        self.quarters = [Periodogram(part) for part in view.quarters(_QUARTER_SIDE)]

    def evidence(self, candidates: list[Candidate]) -> Tensor:
        """A row for each: four quarters' misfits, the numbers that rivals compare, and the rest."""
        kernels, spectrum = [own.kernel for own in candidates], self.spectrum
        fit, free = (spectrum.fit(kernels, flexible=flexible) for flexible in (False, True))
        misfits = torch.stack([q.fit(kernels).misfit for q in self.quarters], 1)
        samples = min(math.log(self.view.grey.numel() / 200**2), 1)
        invalid = math.asinh(50 * (1 - float(self.view.valid.float().mean())))
        rows = []
        for own, misfit, flexible in zip(candidates, fit.misfit, free.misfit, strict=True):
            kernel, overfit = own.kernel, spectrum.overfit(own.kernel) * (own.kind == "shake")
            width, area = taps.width(kernel) + 0.3, 1 / float(kernel.square().sum())
            roughness = float(Gradient()(kernel).square().sum()) * area
            numbers = [math.asinh(100 * overfit), math.log(min(width, _MOST_WIDTH)), roughness]
            numbers += [math.log(area / width), samples, invalid, *(own.kind == k for k in KINDS)]
            spectral = 20 * torch.stack([misfit, misfit + overfit, flexible + overfit])
            rows.append(torch.cat([spectral, self._trial(kernel), kernel.new_tensor(numbers)]))
        traits = spectrum.traits(fit.parameters)
        return torch.cat([20 * misfits, torch.stack(rows), traits], 1).nan_to_num(0, 0, 0)

    def _trial(self, kernel: Tensor) -> Tensor:
        scale = _MOST_WIDTH / max(taps.width(kernel), _MOST_WIDTH)
        grey = self.view.around(self.place, round(_TRIAL_SIDE / scale)).reduced(scale).grey
        if scale < 1:
            kernel = taps.rescaled(kernel, scale, 1, [max(kernel.shape) // 2] * 2)
        images = trials(grey, kernel)
        measured = statistics(images)
        return torch.cat([measured[:8], self.eye.summary(images), measured[8:]])


class Verdict(NamedTuple):
    """For each candidate.

    Attributes:
        gain: Of its result, in dB.
        shortfall: In dB, from the result of the true psf.
        odds: The log odds of a clear gain; for no blur, that there is none to undo.
    """

    gain: Tensor
    shortfall: Tensor
    odds: Tensor


class Critic(nn.Module):
    """A few small networks, whose mean errs less. Each sees a candidate beside its rivals."""

    def __init__(self) -> None:
        super().__init__()
        inputs = _NUMBERS + 3 * _COMPARED + 9
        self.members = nn.ModuleList(
            nn.Sequential(
                *(nn.Linear(inputs, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU()),
                nn.Linear(_WIDTH, 3),
            )
            for _ in range(_MEMBERS)
        )

    def forward(self, rows: Tensor) -> Verdict:
        """From evidence that begins with no blur and a Gaussian, `(members, ..., candidates)`."""

        def compared(own: Tensor) -> list[Tensor]:
            best = own.amin(-2, keepdim=True)
            return [
                own - own[..., :2, :].amin(-2, keepdim=True),
                own - best,
                best - own[..., :1, :],
            ]

        quarters, numbers = rows[..., :4], rows[..., 4:]
        seen = [x.sort(-1).values for x in compared(quarters)] + compared(numbers[..., :_COMPARED])
        seen = [x.expand(*rows.shape[:-1], -1) for x in (*seen, numbers[..., 3:])]
        inputs = torch.cat(seen, -1).asinh()
        return Verdict(*torch.stack([member(inputs) for member in self.members]).unbind(-1))
