"""The learned prior's loss through its iteration, on problems that the tasks themselves start."""

import io
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor

import torchtv
from simulator import cases, instruments
from simulator.cases import batch
from simulator.draws import Array, Size, log_uniform, pick, shading, white
from simulator.scenes import KINDS, VOLUME_KINDS, Scenes
from torchtv.learned.from_sigma import FromSigma
from torchtv.learned.iteration import Iteration
from torchtv.learned.prior import Prior
from torchtv.models.plug_and_play import Learned
from torchtv.operators import Mosaic, Radon
from torchtv.operators.filters.decimation import Decimation

_KINDS = {  # share, and how often a problem serves
    "deblur": (22, 8),
    "volume": (5, 6),
    "demosaic": (28, 2),
    "inpaint": (3, 3),
    "zoom": (10, 7),
    "resample": (5, 6),
    "dejpeg": (14, 2),
    "k-space": (4, 5),
    "projections": (7, 5),
    "denoise": (2, 3),
}
_SIZE, _SCAN, _VOLUME, _POOL = (96, 96), (80, 80), (6, 40, 40), 400
_PHOTOGRAPHS = KINDS | {"photograph": 130}
_SCANS = {"photograph": 3, "organs": 4, "cells": 1, "texture": 0.3}
_ENOUGH, _INVISIBLE = 0.1, 2.5e-6  # 10 dB below the convex result's error, and 56 dB


class Started(NamedTuple):
    """A problem with its convex result, and the truth in the channels of its unknowns."""

    iteration: Iteration
    truth: Tensor


@dataclass
class RestoringLoss:
    """Each call draws a problem, and gives its kind and its log error, less the convex result's."""

    prior: Prior
    scenes: Scenes
    rng: Generator
    pools: dict[str, list[Started]] = field(default_factory=lambda: defaultdict(list))

    def __call__(self) -> tuple[str, Tensor]:
        kind = pick(self.rng, {name: share for name, (share, _) in _KINDS.items()})
        pool, reuse = self.pools[kind], _KINDS[kind][1]
        while not pool or self.rng.random() < (0.5 if len(pool) < 20 else 1 / (reuse + 1)):
            pool.extend(self.started(kind))
        del pool[:-_POOL]
        iteration, truth = pool[self.rng.integers(len(pool))]
        results = iteration.with_prior(self.prior, lambda _: None), iteration.start
        errors = [iteration.problem.output(x) - truth for x in results]
        if iteration.view.to_rgb is not None:
            errors = [torch.einsum("ij,bjhw->bihw", iteration.view.to_rgb, e) for e in errors]
        after, before = (error.abs().square().mean() for error in errors)
        floor = _ENOUGH * before + _INVISIBLE
        loss = ((after + floor) / (before + floor)).log()
        return kind, loss + loss.relu()

    @torch.no_grad()
    def started(self, kind: str) -> list[Started]:
        """A new problem, as far as the task takes it before the prior; none for a blank scene."""
        call, truth = getattr(self, f"_{kind.replace('-', '_')}")()
        found: list[Iteration] = []

        def keep(iteration: Iteration, *_: object) -> Tensor:
            found.append(iteration)
            return iteration.start

        with mock.patch.object(Iteration, "with_prior", keep):
            if truth.std() > 0.003:
                call(regularizer=Learned(self.prior), tol=2e-3, max_iter=150)
        if found and (to_rgb := found[0].view.to_rgb) is not None:
            truth = torch.einsum("ij,bjhw->bihw", to_rgb.inverse(), truth)
        return [Started(iteration, truth) for iteration in found]

    def _scene(self, channels: int, shares: dict = _PHOTOGRAPHS, size: Size = _SIZE) -> Array:
        """Photographs come in fours, so that a piece has less contrast than the whole."""
        rng, kind = self.rng, pick(self.rng, shares)
        if kind != "photograph" or len(size) == 3:
            return self.scenes.draw(rng, kind, size, channels)
        cuts = [round(side * rng.uniform(0.35, 0.65)) for side in size]
        heights, widths = ((cut, side - cut) for cut, side in zip(cuts, size, strict=True))
        draw = partial(self.scenes.draw, rng, kind, channels=channels)
        return np.block([[draw((height, width)) for width in widths] for height in heights])

    def _channels(self) -> int:
        return int(self.rng.choice([1, 1, 3]))

    def _noisy(self, data: Tensor, sigma: float) -> Tensor:
        return data + sigma * torch.from_numpy(white(self.rng, data.shape))

    def _deblur(self, size: Size = _SIZE) -> tuple[Callable, Tensor]:
        rng, channels = self.rng, self._channels() if len(size) == 2 else 1
        # A periodic blur's data step is exact at once, and so the cheapest to learn from.
        lens = instruments.lens(rng, len(size), periodic=rng.random() < 0.8)
        if (draw := rng.random()) < 0.45:
            case = cases.observed(rng, self.scenes, lens, size, channels)
            return case.run, case.truth
        while not lens.is_exact:
            lens = instruments.lens(rng, len(size), periodic=rng.random() < 0.8)
        whole = tuple(np.add(size, np.multiply(2, lens.margins)))
        scene = self._scene(channels, _PHOTOGRAPHS if len(size) == 2 else VOLUME_KINDS, whole)
        blurred, keywords = lens.measure(scene), lens.keywords
        frame = (slice(m, m + side) for side, m in zip(size, lens.margins, strict=True))
        data = self._noisy(batch(blurred), log_uniform(rng, 0.002, 0.05))
        if draw > (0.9 if len(size) == 2 else 0.65):
            photons = log_uniform(rng, 20, 3000)
            data = batch(rng.poisson(blurred.clip(0) * photons) / photons)
            keywords = keywords | {"noise": "poisson", "offset": 0.0}
        return partial(torchtv.deblur, data, *lens.arguments, **keywords), batch(scene[:, *frame])

    def _volume(self) -> tuple[Callable, Tensor]:
        return self._deblur(_VOLUME)

    def _demosaic(self) -> tuple[Callable, Tensor]:
        rng, truth = self.rng, batch(self._scene(3, KINDS | {"photograph": 500}))
        if rng.random() < 0.5:  # colours that are nearly constant, under sharp detail
            truth = truth.mean(1, True).lerp(truth, rng.uniform(0.3, 1))
        pattern = "RGGB" if rng.random() < 0.88 else "xtrans"
        sigma = None if rng.random() < 0.8 else log_uniform(rng, 0.004, 0.08)
        data = self._noisy(Mosaic(pattern)(truth), sigma or 0)
        return partial(torchtv.demosaic, data, pattern, sigma=sigma), truth

    def _inpaint(self) -> tuple[Callable, Tensor]:
        rng, truth = self.rng, batch(self._scene(self._channels()))
        holes = rng.random(_SIZE) < rng.uniform(0.2, 0.9)
        if (draw := rng.random()) < 0.25:  # scratches and writing
            holes = np.abs(np.sin(rng.uniform(3, 12) * shading(rng, _SIZE))) < rng.uniform(0.1, 0.4)
        elif draw < 0.5:
            side = int(rng.integers(2, 12))
            cells = rng.random(np.add(_SIZE, side) // side) < rng.uniform(0.08, 0.3)
            holes = np.kron(cells, np.ones((side, side), bool))[: _SIZE[0], : _SIZE[1]]
        holes[0, :2] = True, False
        sigma = None if rng.random() < 0.7 else log_uniform(rng, 0.005, 0.1)
        data = self._noisy(truth, sigma or 0)
        return partial(torchtv.inpaint, data, torch.from_numpy(holes), sigma=sigma), truth

    def _zoom(self) -> tuple[Callable, Tensor]:
        rng, factor, channels = self.rng, int(self.rng.choice([2, 2, 2, 3, 4])), self._channels()
        if rng.random() < 0.25:
            case = cases.observed(rng, self.scenes, instruments.coarse_sensor(rng), _SCAN, channels)
            return case.run, case.truth
        truth, side = batch(self._scene(channels, size=(120, 120))), 120 // factor
        if rng.random() < 0.4:
            data = Decimation([side, side], factor)(truth)
        elif rng.random() < 0.5:
            data = torch.nn.functional.avg_pool2d(truth, factor)
        else:
            data = torch.nn.functional.interpolate(truth, side, mode="bicubic", antialias=True)
        data = self._noisy(data, rng.choice([0.001, log_uniform(rng, 0.002, 0.05)]))
        data = data[..., 12 // factor : -12 // factor, 12 // factor : -12 // factor]
        return partial(torchtv.zoom, data, factor), truth[..., 12:-12, 12:-12]

    def _resample(self) -> tuple[Callable, Tensor]:
        size = (72, 72)
        case = cases.observed(self.rng, self.scenes, instruments.survey(self.rng, size), size)
        return partial(case.run, basis="spline"), case.truth

    def _dejpeg(self) -> tuple[Callable, Tensor]:
        rng, file = self.rng, io.BytesIO()
        scene = self._scene(int(rng.choice([1, 3, 3]))).clip(0, 1)
        levels = np.moveaxis(np.round(255 * scene).astype("u1"), 0, 2).squeeze()
        quality, subsampling = round(log_uniform(rng, 8, 95)), int(rng.choice([0, 2, 2]))
        Image.fromarray(levels).save(file, "JPEG", quality=quality, subsampling=subsampling)
        return partial(torchtv.dejpeg, file.getvalue()), batch(scene)

    def _k_space(self) -> tuple[Callable, Tensor]:
        rng, scene = self.rng, self._scene(1, _SCANS, _SCAN)
        truth = batch(scene * np.exp(1j * (rng.uniform(0, 2) * shading(rng, _SCAN) + rng.normal())))
        (operator,) = instruments.scanner(rng, "k-space", _SCAN[0]).arguments
        data, sigma = operator(truth), log_uniform(rng, 0.003, 0.08)
        noise = batch(white(rng, data.shape[1:]) + 1j * white(rng, data.shape[1:])) * (data != 0)
        # The search for a weight costs ten solves, and ends near this.
        weight = log_uniform(rng, 0.5, 1.6) * sigma**1.37
        return partial(torchtv.restore, data + sigma * noise / 2**0.5, operator, weight), truth

    def _projections(self) -> tuple[Callable, Tensor]:
        rng, side = self.rng, _SCAN[0]
        if rng.random() < 0.3:
            scanner = instruments.scanner(rng, "projections", 64)
            case = cases.observed(rng, self.scenes, scanner, (64, 64))
            sigma = (case.data - case.arguments[0](case.truth)).std()
            return partial(case.run, FromSigma(), sigma=sigma), case.truth
        inside = np.hypot(*(np.indices(_SCAN) - side // 2)) < side * rng.uniform(0.4, 0.47)
        truth = batch(self._scene(1, _SCANS, _SCAN).clip(0) * inside)
        views = round(log_uniform(rng, 0.12, 1) * side)
        angles = torch.arange(views) * torch.pi / views
        data = Radon(angles, _SCAN)(truth)
        data = self._noisy(data, float(data.max()) * log_uniform(rng, 0.001, 0.03))
        call = partial(torchtv.ct.reconstruct, data, operator=Radon(angles, _SCAN), stripes=False)
        return call, truth

    def _denoise(self) -> tuple[Callable, Tensor]:
        rng, truth = self.rng, batch(self._scene(1).clip(0))
        sigma = log_uniform(rng, 0.02, 0.15)
        if rng.random() < 0.5:
            data = torch.hypot(self._noisy(truth, sigma), self._noisy(0 * truth, sigma))
            return partial(torchtv.denoise, data, noise="rician", sigma=sigma), truth
        struck, values = (batch(rng.random(truth.shape[1:])) for _ in range(2))
        data = self._noisy(truth, sigma / 8)
        data = data.where(
            struck > rng.uniform(0.03, 0.4), values.round() if sigma > 0.06 else values
        )
        return partial(torchtv.denoise, data, noise="impulse"), truth
