"""Short solves at falling weights, each from the last, and the best of them as judged."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.networks import shipped
from torchtv._base.ranges import clipped, robust_range
from torchtv._base.tensors import abs2, tiny, trusting
from torchtv.models.regularizers import rounded_default
from torchtv.solvers import driver
from torchtv.solvers.core.iteration import HasUnknown
from torchtv.solvers.registry import quickest_solver
from torchtv.weights.auto import judge
from torchtv.weights.auto.filling import mean_slope
from torchtv.weights.auto.guess import LEAST_NOISE, balanced_weight, first_weight
from torchtv.weights.auto.networks import LEAST_SIDE
from torchtv.weights.auto.trial import Trial

RATIO = 3.0
STEPS, RUNGS = 12, 13
ROUNDINGS = ((0.5, 1.0), (1.5, 1.2), (4.5, 1.8))
"""The steps to ever smoother results: Huber's δ over the mean slope, and a factor on the weight."""

_SURE_RUNGS = 7  # most ladders take so many, and each look at one makes a GPU wait
_FALL = 0.15  # of the log residual, in one step


class Rung(NamedTuple):
    """A trial's result, the log of its RMS residual, `judge.evidence`'s excess, and the state."""

    image: Tensor
    misfit: Tensor
    excess: Tensor
    state: HasUnknown


class Ladder:
    """Trials of one job.

    Args:
        sigma: Each image's finest noise, where that can be measured.
        loudest: A residual above this holds signal, however like ringing that may look.
    """

    def __init__(self, trial: Trial, sigma: Tensor | None, loudest: Tensor | None = None) -> None:
        contrast, self.loudest = trial.contrast(), math.inf if loudest is None else loudest.log()
        level = torch.nan * contrast if sigma is None else sigma.maximum(LEAST_NOISE * contrast)
        self.trial, self.expected = trial, torch.stack([first_weight(trial, level), level], 1).log()
        # Too much even if the data is all noise. A volume may be smooth along one more axis.
        self.top = (81 if trial.data.ndim == 5 else 9) * balanced_weight(trial, contrast)

    def rung(self, weight: Tensor, last: Rung | None, **keywords: object) -> Rung:
        with trusting():
            problem = self.trial.job.problem(weight, **keywords)
            problem = dataclasses.replace(problem, span=problem.scale())  # peaks need no stages
            solver = quickest_solver(problem)
            settings = driver.Settings(tol=0, max_iter=STEPS if last else 2 * STEPS)
            solution = driver.solve(
                solver, problem, settings, last and solver.resume(problem, last.state)
            )
        squares = self.trial.mean(abs2(problem.fit.operator(solution.x) - problem.target))
        misfit = (squares + tiny(squares) ** 2).log() / 2
        excess = torch.stack([weight.log(), misfit], 1) - self.expected
        return Rung(solution.result, misfit, excess, solution.state)

    def best(
        self, least: Tensor | float = 0.0, most: Tensor | float = math.inf, may_round: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """Each image's weight, within limits; and δ, if one image `may_round` and gains by it."""
        top = self.top
        rungs, shares, errors = [self.rung(top, None)], [top * 0 + 0.5], [top * 0]
        is_open, sure = top > least, 2 if top.is_cpu else _SURE_RUNGS
        while len(rungs) < RUNGS and (len(rungs) < sure or is_open.any()):
            weight = top / RATIO ** len(rungs)
            rungs.append(self.rung(weight, rungs[-1]))
            share, energy = _verdict([rungs[0], *rungs][-3:], is_rounding=False)
            before, after = rungs[-2].misfit, rungs[-1].misfit
            is_signal = (before > self.loudest) & (before - after > _FALL)
            share = torch.where(is_signal, share.clamp_min(0.7), share)
            errors.append(torch.where(is_open, errors[-1] + energy * (1 - 2 * share), torch.inf))
            is_past = share.maximum(shares[-1]) < 0.5  # one verdict alone may be wrong
            shares.append(torch.where(is_open, share, 0.5))
            is_open = is_open & ~is_past & (weight > least)
        best = torch.stack(errors).argmin(0)
        # The best lies where the share of signal passes a half, between the steps to and from it.
        padded = torch.stack([*shares, top * 0 + 0.5])
        into, onward = padded.gather(0, torch.stack([best, best + 1]))
        offset = torch.where((into > 0.5) & (onward < 0.5), (into - 0.5) / (into - onward) - 0.5, 0)
        weight = (top / RATIO ** (best + offset)).clamp_min(least).clamp_max(most)
        # Rounding lets more noise through, which a weight at its upper limit cannot make up for.
        is_free = (top > 0) & (weight < most)
        if not (may_round and len(top) == 1) or (index := int(best.where(is_free, -1))) < 0:
            return weight, None
        return self._rounded(weight, most, rungs[index], rungs[min(index + 1, len(rungs) - 1)])

    def _rounded(
        self, weight: Tensor, most: Tensor | float, near: Rung, lower: Rung
    ) -> tuple[Tensor, Tensor | None]:
        """Raise Huber's δ for as long as that is judged to help."""
        rungs = [lower, self.rung(weight, near)]
        slope = mean_slope(clipped(rungs[1].image, *robust_range(rungs[1].image)))
        found: tuple[Tensor, Tensor | None] = weight, None
        for size, factor in ROUNDINGS:
            rounded = rounded_default(size * slope, near.image.shape[1])
            raised = (factor * weight).clamp_max(most)
            rungs.append(self.rung(raised, rungs[-1], regularizer=rounded))
            loses_signal = rungs[-1].misfit > rungs[1].misfit.clamp_min(self.loudest)
            if loses_signal | ~(_verdict(rungs[-3:], is_rounding=True)[0] > 0.5):
                break
            found = raised, size * slope
        return found


def can_judge(trial: Trial) -> bool:
    size = trial.problem.output(trial.problem.start).shape[2:]
    return len(size) > 1 and min(size[-2:]) >= LEAST_SIDE


def _verdict(rungs: list[Rung], *, is_rounding: bool) -> tuple[Tensor, Tensor]:
    """Each image's share of signal in the last of two steps, and its energy. Peaks do not count."""
    count, ends = len(rungs[0].image), robust_range(rungs[1].image)
    images = [judge.planes(clipped(own.image, *ends)).flatten(0, 1)[:, None] for own in rungs]
    told = [*(own.misfit for own in rungs), rungs[2].excess]
    *misfits, excess = (x.repeat_interleave(len(images[0]) // count, 0) for x in told)
    fields, numbers = judge.evidence(images, misfits, excess, is_rounding=is_rounding)
    energy = judge.block_means((images[2] - images[1]).square())
    network = shipped(judge.Judge, fields.device)
    with torch.autocast(fields.device.type, enabled=False):  # a mean of four views errs less
        views = [[x.rot90(turns, (2, 3)) for x in (fields, energy)] for turns in range(4)]
        found = [network(own, numbers, blocks)[1] for own, blocks in views]
    shares = torch.stack(found).mean(0).reshape(count, -1)
    energies = energy.sum((1, 2, 3)).reshape(count, -1)
    total = energies.sum(1)
    return torch.where(total > 0, (shares * energies).sum(1) / total, 0.5), total
