"""The judge's examples: steps between trial results, with the share of each that was signal."""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from numpy.random import Generator
from safetensors.torch import load_file, save_file
from torch import Tensor
from torch.nn import functional

from simulator import cases, instruments
from simulator.draws import pick
from simulator.scenes import Scenes
from torchtv._base.ranges import clipped, robust_range
from torchtv.calls.job import Job, Outcome, WeightRule
from torchtv.models.regularizers import rounded_default
from torchtv.weights.auto import judge, ladder
from torchtv.weights.auto.filling import mean_slope
from torchtv.weights.auto.judge import Judge
from torchtv.weights.auto.ladder import RATIO, Ladder, Rung
from torchtv.weights.auto.trial import Trial

_BATCHES = {  # share, channels, size, scenes
    "periodic": (50, 1, (64, 64), 10),
    "framed": (14, 1, (64, 64), 6),
    "colour": (7, 3, (64, 64), 4),
    "volume": (8, 1, (10, 32, 32), 4),
    "zoom": (9, 1, (64, 64), 6),
    "projections": (3, 1, (48, 48), 10),
    "k-space": (5, 1, (48, 48), 8),
}
_SCENES = {"texture": 12, "collage": 9}  # more of those whose detail looks like ringing or noise
_PIXELS = 24 * 64**2
_PARTS = ("fields", "numbers", "energy", "signal")

Examples = dict[str, list[Tensor]]
"""For each side, the `_PARTS` of all its examples."""


class _Taken(Exception):
    """Carries a task's job out of its call."""


class _Take(WeightRule):
    def solve(self, job: Job) -> Outcome:
        raise _Taken(job)


def _trial(rng: Generator, scenes: Scenes, kind: str) -> tuple[Trial, Tensor]:
    _, channels, size, count = _BATCHES[kind]
    if kind in ("projections", "k-space"):
        instrument = instruments.scanner(rng, kind, size[0])
    elif kind == "zoom":
        instrument = instruments.coarse_sensor(rng)
    else:
        is_framed = kind == "framed" or (kind == "volume" and rng.random() < 0.3)
        instrument = instruments.lens(rng, len(size), periodic=not is_framed)
    drawn = [cases.observed(rng, scenes, instrument, size, channels, _SCENES) for _ in range(count)]
    data, truth = (torch.cat([getattr(c, part) for c in drawn]) for part in ("data", "truth"))
    try:
        cases.Case(
            instrument.task, "", "", data, truth, data, instrument.arguments, instrument.keywords
        ).run(_Take())
    except _Taken as taken:
        return Trial.of(taken.args[0]), truth
    raise AssertionError("the task asked no rule")


def _steps(rng: Generator, scenes: Scenes, kind: str) -> Iterator[list[Tensor]]:
    """Examples from one batch of ladders; most lie near the best weight."""
    trial, truth = _trial(rng, scenes, kind)
    trials = Ladder(trial, trial.job.sigma() if trial.job.is_image else None)

    def examples(rungs: list[Rung], odds: Tensor, *, is_rounding: bool) -> list[Tensor]:
        ends = robust_range(rungs[1].image)
        images = [judge.planes(clipped(x, *ends)) for x in (*(r.image for r in rungs), truth)]
        count = images[0].shape[1]
        kept = torch.from_numpy(rng.random((len(odds), count))) < odds[:, None] * min(2 / count, 1)
        earlier, a, b, clean = (x[kept][:, None] for x in images)
        misfits = [r.misfit[:, None].expand_as(kept)[kept] for r in rungs]
        excess = rungs[2].excess[:, None].expand(-1, count, -1)[kept]
        fields, numbers = judge.evidence((earlier, a, b), misfits, excess, is_rounding=is_rounding)
        unit = (b - a).square().mean((1, 2, 3), keepdim=True) + 1e-30
        energy, signal = (judge.block_means((b - a) * x / unit) for x in (b - a, clean - a))
        return [fields.half(), numbers, energy, signal]

    top = trials.top * RATIO ** torch.from_numpy(rng.uniform(-0.5, 0.5, len(truth))).float()
    rungs, errors = [], []
    while len(rungs) < ladder.RUNGS and (
        len(rungs) < 4 or torch.stack(errors).argmin(0).max() > len(rungs) - 3
    ):
        rungs.append(trials.rung(top / RATIO ** len(rungs), rungs[-1] if rungs else None))
        errors.append((rungs[-1].image - truth).abs().square().flatten(1).mean(1))
    best = torch.stack(errors).argmin(0)
    for k in range(len(rungs) - 1):
        odds = 1.7 / (k + 0.5 - best).abs().clamp_min(1.5) ** 1.5
        yield examples([rungs[max(k - 1, 0)], *rungs[k : k + 2]], odds, is_rounding=False)
    if trial.job.blurs_only and rng.random() < 0.35:
        weight = top / RATIO ** (best + torch.from_numpy(rng.normal(0, 0.4, len(best))).float())
        rungs = [trials.rung(weight / RATIO, None)]
        rungs.append(trials.rung(weight, rungs[0]))
        slope = mean_slope(rungs[1].image)
        for share, factor in ladder.ROUNDINGS:
            rounded = rounded_default(share * slope, truth.shape[1])
            rungs.append(trials.rung(factor * weight, rungs[-1], regularizer=rounded))
            yield examples(rungs[-3:], torch.ones(len(best)), is_rounding=True)


@torch.no_grad()
def ladders(scenes: Scenes, rng: Generator, minutes: float, folder: Path | None) -> Examples:
    """Those that so many minutes give, and those that `folder` has kept."""
    found, began = defaultdict(list), time.process_time()
    while time.process_time() - began < 60 * minutes:
        for parts in _steps(rng, scenes, pick(rng, {k: batch[0] for k, batch in _BATCHES.items()})):
            sound = torch.stack([p.flatten(1).isfinite().all(1) for p in parts]).all(0)
            found[parts[0].shape[-1]].append([part[sound] for part in parts])
    for side, batches in found.items():
        batches[:] = [[torch.cat(parts) for parts in zip(*batches, strict=True)]]
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
            tensors = dict(zip(_PARTS, batches.pop(), strict=True))
            save_file(tensors, folder / f"{side}-{rng.integers(2**32)}.safetensors")
    for file in sorted(folder.glob("*.safetensors")) if folder else []:
        tensors = load_file(file)
        found[tensors["fields"].shape[-1]].append([tensors[part] for part in _PARTS])
    joined = {str(k): [torch.cat(p) for p in zip(*v, strict=True)] for k, v in found.items()}
    print("examples by side:", {side: len(parts[0]) for side, parts in joined.items()}, flush=True)
    return joined


@dataclass
class JudgeLoss:
    """Each call draws a batch, and gives its side and the error in c, by block and by plane."""

    network: Judge
    examples: Examples
    rng: Generator

    def __call__(self) -> tuple[str, Tensor]:
        rng = self.rng
        side = pick(rng, {side: len(parts[0]) * int(side) for side, parts in self.examples.items()})
        chosen = rng.integers(len(self.examples[side][0]), size=_PIXELS // int(side) ** 2)
        fields, numbers, energy, signal = (part[chosen] for part in self.examples[side])
        axes, turned = [axis for axis in (2, 3) if rng.random() < 0.5], rng.random() < 0.5
        fields, energy, signal = (
            (x.mT if turned else x).flip(axes).float() for x in (fields, energy, signal)
        )
        blocks, whole = self.network(fields, numbers, energy)

        def error(found: Tensor, share: Tensor, reach: float) -> Tensor:
            """Far from a half, it hardly matters how far."""
            share = share.clamp(0.5 - reach, 0.5 + reach)
            return functional.smooth_l1_loss(found, share, beta=0.15, reduction="none")

        local = (energy * error(blocks, signal / (energy + 1e-9), 1.5)).mean()
        share = signal.sum((1, 2, 3)) / (energy.sum((1, 2, 3)) + 1e-9)
        return side, 0.5 * local + error(whole, share, 1.0).mean()
