"""Simulated shots, the candidates that blind deblurring finds for them, and what each gains."""

import itertools
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from simulator.scenes import Scenes
from simulator.shots import Shot, shot
from torchtv._base.tensors import abs2
from torchtv.blind import taps
from torchtv.blind.candidates import SEARCHES, Candidates
from torchtv.blind.edges import periodic_extension
from torchtv.blind.parametric import Candidate
from torchtv.blind.regions import View
from torchtv.operators import Gradient
from torchtv.operators.grid import fast_size, grid_fft, grid_frequencies, grid_ifft, window

_DAMPINGS, _BORDER = (0.003, 0.015, 0.08), 18
_SIDES = (128, 160, 160, 192, 192, 192, 224, 256, 320)


class Example(NamedTuple):
    """A shot's candidates, and their gains followed by the true psf's."""

    shot: Shot
    found: list[Candidate]
    gains: Tensor

    def view(self) -> View:
        return View.of(torch.from_numpy(self.shot.photo)[None]).filled()


def examples(scenes: Scenes, seed: int, minutes: float, folder: Path | None) -> list[Example]:
    """Those that the `folder` keeps, and as many more as the time allows."""
    kept = (
        [torch.load(f, weights_only=False) for f in sorted(folder.glob("*.pt"))] if folder else []
    )
    end = time.process_time() + 60 * minutes
    for index in itertools.count(len(kept)):
        if kept and time.process_time() >= end:
            break
        kept.append(_example(scenes, np.random.default_rng([seed, index])))
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
            torch.save(kept[-1], folder / f"{index:05}.pt")
    return kept


@torch.no_grad()
def with_turns(taught: Sequence[Example]) -> list[Example]:
    """Also each shake with only its true kernel, or the best found, turned by 180°.

    Searches seldom end so, and such a kernel explains the spectrum as well as the right one.
    """
    more = []
    for index, (own, found, scores) in enumerate(taught):
        if own.blur == "shake":
            true, best = torch.from_numpy(own.kernel), found[4 + int(scores[4:-1].argmax())].kernel
            turned = Candidate("shake", (best if index % 2 else taps.pruned(true)).flip(0, 1))
            scores = torch.cat([scores[:4], gains(own, [turned.kernel, true])])
            more.append(Example(own, [*found[:4], turned], scores))
    return [*taught, *more]


@torch.no_grad()
def _example(scenes: Scenes, rng: np.random.Generator) -> Example:
    """Searches take the time, so most shots get one, and a shaken one gets two."""
    own = shot(rng, scenes, side := int(rng.choice(_SIDES)))
    first, second = rng.choice(len(SEARCHES), 2, replace=False, p=[0.4, 0.25, 0.25, 0.1])
    first, second = (SEARCHES[index] for index in sorted((first, second), key=lambda i: i == 3))
    is_spared = own.blur != "shake" and rng.random() < 0.5
    view = View.of(torch.from_numpy(own.photo)[None])
    tried = Candidates(view, max(side // 12, 20), None if is_spared else first)
    if own.blur == "shake":
        tried.search(second, tried.found[4].kernel)
    kernels = [*(candidate.kernel for candidate in tried.found), torch.from_numpy(own.kernel)]
    return Example(own, tried.found, gains(own, kernels))


def gains(shot: Shot, kernels: Sequence[Tensor]) -> Tensor:
    """In dB. An inverse filter rings around clipped lights far more than `deblur` does.

    So half of a night's gain is that on the same scene with its lights no brighter than white.
    """
    own = _filtered(torch.from_numpy(shot.photo), torch.from_numpy(shot.sharp), kernels)
    if shot.scene != "night" or shot.blur in ("none", "mixed"):
        return own
    noise = np.random.default_rng(0).normal(0, 0.005, shot.sharp.shape).astype("f4")
    tame = ndimage.convolve(shot.sharp, shot.kernel) + noise
    return (own + _filtered(torch.from_numpy(tame), torch.from_numpy(shot.sharp), kernels)) / 2


def _filtered(photo: Tensor, sharp: Tensor, kernels: Sequence[Tensor]) -> Tensor:
    """In dB, by each kernel's best inverse filter over that of no blur."""
    errors = misses(photo, sharp, [torch.ones(1, 1), *kernels], _BORDER)
    scores = -10 * errors.square().mean((1, 2)).log10()
    return scores[1:] - scores[0]


def misses(photo: Tensor, sharp: Tensor, kernels: Sequence[Tensor], border: int) -> Tensor:
    """What each kernel's best inverse filter gets wrong inside the border, once it is aligned."""
    batch = taps.stacked(kernels)
    grid = [fast_size(side + max(batch.shape[1:])) for side in photo.shape]
    data, blur = periodic_extension(photo, grid), taps.transfer(batch, grid)
    laplacian, matched = Gradient().spectrum(data, tuple(grid)), blur.conj() * grid_fft(data, grid)
    spectra = [matched * (abs2(blur) + d * laplacian).reciprocal() for d in _DAMPINGS]
    taper = torch.outer(*map(torch.hann_window, sharp.shape))
    truth = grid_fft(taper * (sharp - sharp.mean()), grid)
    moves = _alignment(truth * spectra[1].conj() * laplacian.sqrt(), grid)
    results = window(grid_ifft(torch.stack(spectra) * moves, grid, photo), (0, 0), photo.shape)
    errors = (results.clamp(0, 1) - sharp)[..., border:-border, border:-border]
    return errors[errors.square().mean((2, 3)).argmin(0), torch.arange(len(batch))]


def _alignment(cross: Tensor, grid: list[int]) -> Tensor:
    """The phases of the shifts at which correlations peak, from their half spectra."""
    values = grid_ifft(cross, grid, cross.real)
    peak = torch.stack(torch.unravel_index(values.flatten(1).argmax(1), grid), 1)
    sides, steps = torch.tensor(grid), torch.linspace(-0.6, 0.6, 25)
    near = ((peak + sides // 2) % sides - sides // 2)[..., None] + steps
    rows, columns = (
        (2j * math.pi * near[:, axis, :, None] * f.flatten()).exp()
        for axis, f in enumerate(grid_frequencies(values, grid))
    )
    best = (rows @ cross @ columns.mT).real.flatten(1).argmax(1)
    each = torch.arange(len(best))
    return (rows[each, best // len(steps), :, None] * columns[each, best % len(steps), None]).conj()
