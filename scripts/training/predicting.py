"""The predictor's loss: the error of the minimiser itself, by the solver's implicit gradient."""

from collections import defaultdict
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

import torchtv
from simulator import cases, noises
from simulator.draws import log_uniform, pick
from simulator.scenes import Scenes
from torchtv._base.tensors import per_image
from torchtv.models.regularizers import Huber
from torchtv.models.starts import fill_holes
from torchtv.solvers.gradients import implicit
from torchtv.weights.auto import predictor
from torchtv.weights.auto.predictor import Predictor

_BATCHES = {  # share, channels, size, examples
    "grey": (34, 1, (80, 80), 7),
    "small": (5, 1, (32, 32), 20),
    "wide": (14, 1, (144, 144), 3),
    "colour": (22, 3, (80, 80), 4),
    "wide colour": (8, 3, (128, 128), 2),
    "pair": (4, 2, (64, 64), 6),
    "bands": (3, 5, (64, 64), 3),
    "volume": (11, 1, (6, 48, 48), 3),
    "two dyes": (2, 2, (5, 48, 48), 2),
}
_POOL, _REUSE = 200, 5  # batches that are kept of each kind, and how often an example serves
_PLAIN = 0.3  # the share of batches that train total variation's own map
_STEPS = 50

# An error this far below the noise, or below the range, earns little more: 17 dB, and 54 dB.
_ENOUGH, _INVISIBLE = 0.02, 4e-6


def rough_gradients() -> AbstractContextManager:
    """Fewer steps for the implicit gradient: a third of the cost, and good enough to learn from."""
    return mock.patch.multiple(implicit, _MORE=1, _LEAST_MORE=30)


@dataclass
class PredictorLoss:
    """Each call draws a batch, and gives its kind and its mean log error, less the data's."""

    network: Predictor
    scenes: Scenes
    rng: Generator
    pools: dict[str, list[Tensor]] = field(default_factory=lambda: defaultdict(list))

    def __call__(self) -> tuple[str, Tensor]:
        rng = self.rng
        kind = pick(rng, {name: batch[0] for name, batch in _BATCHES.items()})
        noisy, clean = self._batch(kind).unbind(1)
        size, is_colour, is_plain = noisy.shape[2:], "colour" in kind, int(rng.random() < _PLAIN)
        middle, span = predictor.unit_scale(noisy)
        noisy, clean = (predictor.standardised(x, middle, span) for x in (noisy, clean))
        seen, known = noisy, None
        if rng.random() < 0.06:
            known = ~torch.from_numpy(np.stack([noises.missing(rng, size) for _ in noisy]))[:, None]
            known |= known.flatten(1).float().mean(1).lt(0.1).reshape(-1, *[1] * (known.ndim - 1))
            seen = fill_holes(noisy, known)
        step = rng.choice([1, log_uniform(rng, 0.4, 7)]) if len(size) == 3 else 1
        found = self.network(predictor.as_sheets(seen, known, step, is_colour=is_colour))
        weight = predictor.enlarged(found.weights[:, :, is_plain], size)

        def solved(data: Tensor, weight: Tensor) -> Tensor:
            options = {"ndim": len(size), "spacing": (step, 1, 1)[-len(size) :], "max_iter": _STEPS}
            regularizer = "tv" if is_plain else Huber(found.delta.exp())
            return torchtv.denoise(data, weight, regularizer=regularizer, **options)

        if is_colour:  # the problem falls into one for the luminance and one for the chrominance
            (luma, chroma), truth = (predictor.opponent(x).split([1, 2], 1) for x in (noisy, clean))
            ratio = per_image(found.chroma[:, is_plain].exp(), weight)
            errors = [3**0.5 * (solved(luma, weight) - truth[0])]
            error = torch.cat([*errors, solved(chroma, ratio * weight) - truth[1]], 1)
        else:
            error = solved(noisy, noisy.shape[1] ** 0.5 * weight) - clean
        counted = 1 if known is None else known + 0.05
        variances = (noisy - clean).square()
        after, before = ((counted * x).flatten(1).mean(1) for x in (error.square(), variances))
        floor = _ENOUGH * before + _INVISIBLE
        loss = ((after + floor) / (before + floor)).log()
        loss = loss + 0.5 * loss.relu()  # harm counts for more than help

        sheets = variances.mean(1).reshape(len(noisy), -1, *size[-2:])
        level = (functional.avg_pool2d(sheets, 8) + _INVISIBLE).log() / 2
        guess = ((2 * found.noise[:, :, 0]).exp() + _INVISIBLE).log() / 2
        misread = functional.smooth_l1_loss(guess, level, beta=0.2, reduction="none")
        return kind, loss.mean() + 0.35 * (misread * found.alive[:, :, 0]).mean()

    def _batch(self, kind: str) -> Tensor:
        """`(B, 2, C, *size)`: pairs of noisy and clean, of which a few are new."""
        (_, channels, size, count), pool, rng = _BATCHES[kind], self.pools[kind], self.rng
        for _ in range(count if len(pool) < 12 * count else rng.poisson(count / _REUSE)):
            case = cases.denoising(rng, self.scenes, size, channels)
            pool.append(torch.cat([case.data, case.truth]))
        del pool[: -_POOL * count]
        pairs = torch.stack([pool[index] for index in rng.integers(len(pool), size=count)])
        pairs = pairs.flip([axis for axis in (-1, -2) if rng.random() < 0.5])
        return pairs.mT.contiguous() if rng.random() < 0.5 else pairs
