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
    "colour": (25, 3, (80, 80), 4),
    "wide colour": (10, 3, (128, 128), 2),
    "pair": (4, 2, (64, 64), 6),
    "bands": (3, 5, (64, 64), 3),
    "volume": (11, 1, (6, 48, 48), 3),
    "two dyes": (2, 2, (5, 48, 48), 2),
}
_POOL, _REUSE = 150, 4  # batches that are kept of each kind, and how often an example serves
_PLAIN = 0.3  # the share of batches that train total variation's own map
_STEPS = 50
_HARM = 1.2  # how much more than help it counts
_EASIEST, _HARDEST = 0.5, 1.5  # the odds of an example's being drawn again

# An error this far below the noise, or below the range, earns little more: 17 dB, and 57 dB.
_ENOUGH, _INVISIBLE = 0.02, 2e-6


def rough_gradients() -> AbstractContextManager:
    """Fewer steps for the implicit gradient: a third of the cost, and good enough to learn from."""
    return mock.patch.multiple(implicit, _MORE=1, _LEAST_MORE=30)


def _shortfall(weight: Tensor, noisy: Tensor, variances: Tensor) -> Tensor:
    """In each cell, the log of how far the weight lies under the least that its noise could want.

    A weight near 0 has no gradient from the error, and would stay there.
    """
    planes = noisy.flatten(1, -3)
    detail = planes - functional.avg_pool2d(planes, 5, 1, 2, count_include_pad=False)
    busy, weight = (
        x.mean(1).reshape_as(variances) for x in (detail.square().reshape_as(noisy), weight)
    )
    busy, weight, noise = (functional.avg_pool2d(x, 8) + 1e-12 for x in (busy, weight, variances))
    least = 0.2 * noise / busy.maximum(noise / 4).sqrt()
    return ((least + _INVISIBLE**0.5 / 4) / (weight + _INVISIBLE**0.5 / 4)).log().relu()


@dataclass
class Example:
    """`(2, C, *size)`, noisy and clean. Those that went badly serve more often."""

    pair: Tensor
    odds: float = 1.0


@dataclass
class PredictorLoss:
    """Each call draws a batch, and gives its kind and its mean log error, less the data's."""

    network: Predictor
    scenes: Scenes
    rng: Generator
    pools: dict[str, list[Example]] = field(default_factory=lambda: defaultdict(list))

    def __call__(self) -> tuple[str, Tensor]:
        rng = self.rng
        kind = pick(rng, {name: batch[0] for name, batch in _BATCHES.items()})
        examples = self._drawn(kind)
        pairs = torch.stack([example.pair for example in examples])
        pairs = pairs.flip([axis for axis in (-1, -2) if rng.random() < 0.5])
        noisy, clean = (pairs.mT.contiguous() if rng.random() < 0.5 else pairs).unbind(1)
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

        sheets = variances.mean(1).reshape(len(noisy), -1, *size[-2:])
        level = (functional.avg_pool2d(sheets, 8) + _INVISIBLE).log() / 2
        guess = ((2 * found.noise[:, :, 0]).exp() + _INVISIBLE).log() / 2
        misread = functional.smooth_l1_loss(guess, level, beta=0.2, reduction="none")
        misread = (misread * found.alive[:, :, 0]).flatten(1).mean(1)
        for example, odds in zip(examples, misread.tolist(), strict=True):
            example.odds = min(_HARDEST, _EASIEST + odds)
        timid = _shortfall(weight, noisy, sheets) * found.alive[:, :, 0]
        return kind, (loss + _HARM * loss.relu() + 0.35 * misread).mean() + 0.3 * timid.mean()

    def _drawn(self, kind: str) -> list[Example]:
        """A batch, from a pool to which a few new examples are added."""
        (_, channels, size, count), pool, rng = _BATCHES[kind], self.pools[kind], self.rng
        for _ in range(count if len(pool) < 12 * count else rng.poisson(count / _REUSE)):
            if channels == 3 and rng.random() < cases.INDOORS:
                case = cases.indoors(rng, self.scenes, size)
            else:
                case = cases.denoising(rng, self.scenes, size, channels)
            pool.append(Example(torch.cat([case.data, case.truth])))
        del pool[: -_POOL * count]
        odds = np.array([example.odds for example in pool])
        return [pool[k] for k in rng.choice(len(pool), count, replace=False, p=odds / odds.sum())]
