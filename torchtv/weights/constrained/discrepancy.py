"""The least R whose residual is as large as the noise: in the whole image, or in each region."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtv._base.devices import moved
from torchtv._base.tensors import as_finite, as_tensor, whole
from torchtv._base.tree import tensors
from torchtv._base.warnings import ConvergenceWarning, warn
from torchtv.calls.job import Job, Outcome
from torchtv.functionals import Ball, KullbackLeiblerBall, L2Ball, LInfBall
from torchtv.problem import Problem
from torchtv.solvers import Solution
from torchtv.solvers.splitting.multipliers import lagrangian, multipliers
from torchtv.weights.base import WeightRule, solve_constrained
from torchtv.weights.constrained.level import at_noise_level, ball_of, constrained, sample_counts

_MISSED = 1.02  # of a bound, in the units of the data term


@dataclass(frozen=True)
class Discrepancy(WeightRule):
    """The least R whose residual is no larger than the noise. `info.weight` would give the same."""

    def solve(self, job: Job) -> Outcome:
        problem, sigma = at_noise_level(job, constrained(job))
        solution, gammas = _solve(job, problem)
        extras = {"radius": ball_of(problem).radius[:, 0]}
        return Outcome(solution, None if gammas is None else 1 / gammas[:, 0], sigma, extras)


@dataclass(frozen=True)
class Local(WeightRule):
    """The least R whose residual is no larger than the noise in any region (Almansa et al., 2006).

    Textured regions are then smoothed less than flat ones. Under one constraint they lose detail.

    Args:
        labels: Whole numbers that name each pixel's region: `size` or `(B, *size)`, of the result
            or of the data. By default `segmentation.segment` finds regions in the starting image.
        min_size: The least number of samples in a region that is found, so that its noise is close
            to the mean.
    """

    labels: Any = None
    min_size: int = 200

    def solve(self, job: Job) -> Outcome:
        problem = constrained(job)
        ball = ball_of(problem)
        with torch.no_grad():
            picture = problem.output(problem.start)
        regions = self._found(picture, ball) if self.labels is None else self._given(picture, ball)
        problem, sigma = at_noise_level(
            job, problem, _of_samples(regions[:, None], job, picture, ball)
        )
        solution, gammas = _solve(job, problem)
        ball = ball_of(problem)
        used = sample_counts(ball) > 0
        missing = (0, int(regions.max()) + 1 - used.shape[1])  # the last regions may have no sample
        extras = {
            "regions": regions,
            "radius": torch.nn.functional.pad(used * ball.radius, missing),
        }
        if gammas is not None:
            extras["multipliers"] = torch.nn.functional.pad(torch.where(used, gammas, 0), missing)
        return Outcome(solution, None, sigma, extras)

    def _found(self, picture: Tensor, ball: Ball) -> Tensor:
        from torchtv.segmentation import segment

        pixels, regions = picture[0, 0].numel(), []
        for image, samples in zip(picture, sample_counts(ball)[:, 0].tolist(), strict=True):
            least = math.ceil(whole(self.min_size, "min_size") * max(1, pixels / max(samples, 1)))
            regions.append(segment(image[None], least))
        return torch.cat(regions)

    def _given(self, picture: Tensor, ball: Ball) -> Tensor:
        labels = moved(as_tensor(self.labels, "labels").detach(), picture.device)
        if labels.is_complex() or (
            labels.is_floating_point() and as_finite(labels, "labels").frac().any()
        ):
            raise ValueError("labels must be whole numbers, one for each region")
        for size in (picture.shape[2:], ball.target.shape[2:]):
            leading = labels.shape[: max(labels.ndim - len(size), 0)]
            fits = math.prod(leading) == 1 or leading in ((len(picture),), (len(picture), 1))
            if labels.shape[len(leading) :] == size and fits:
                maps = labels.long().reshape(-1, *size)
                renumbered = torch.stack([own.unique(return_inverse=True)[1] for own in maps])
                return renumbered.expand(len(picture), *size)
        raise ValueError(
            f"labels of shape {tuple(labels.shape)} fit neither the result's size "
            f"{tuple(picture.shape[2:])} nor the data's {tuple(ball.target.shape[2:])}; give one "
            "map for all channels, or one for each image"
        )


def _of_samples(regions: Tensor, job: Job, picture: Tensor, ball: Ball) -> Tensor:
    """Give each sample the label of the pixel that it falls in."""
    size = ball.target.shape[2:]
    if job.locate and regions.shape[2:] == picture.shape[2:]:
        return job.locate(regions)
    if regions.ndim != ball.target.ndim:
        raise ValueError(
            f'weight="local" cannot tell where in the image data of size {tuple(size)} lies; '
            "give Local(labels) with a label for each sample"
        )
    for axis, length in enumerate(size, start=2):
        centres = torch.arange(1, 2 * length, 2, device=regions.device)
        regions = regions.index_select(axis, centres * regions.shape[axis] // (2 * length))
    return regions


def _solve(job: Job, problem: Problem) -> tuple[Solution, Tensor | None]:
    """The solution and its multipliers, which are constants wherever they determine it."""
    ball = ball_of(problem)
    smooth = isinstance(ball, L2Ball | KullbackLeiblerBall)
    with torch.set_grad_enabled(torch.is_grad_enabled() and not smooth):
        solution = solve_constrained(job, problem)
    if isinstance(ball, LInfBall):
        return solution, None
    gammas = multipliers(solution)
    if job.options.tol > 0:
        solution = _checked(solution, gammas)
    if smooth and torch.is_grad_enabled() and any(t.requires_grad for t in tensors(problem)):
        solution = _with_gradient(job, solution, gammas)
    return solution, gammas


def _checked(solution: Solution, gammas: Tensor) -> Solution:
    """Warn of bounds that only an absurd multiplier would meet."""
    ball = ball_of(solution.problem)
    assert ball.limit is not None
    capped = (gammas >= 0.9 * ball.limit) & (ball.radius > 0)
    if not capped.any():
        return solution
    with torch.no_grad():
        size = ball.size(solution.problem.fit.operator(solution.x))
        ratios = torch.where(capped, size / ball.radius, 0) ** ball.power
    missed = ratios > _MISSED
    if missed.any():
        where = "" if ball.labels is None else f" in {int(missed.sum())} regions"
        remedy = "sigma or gain" if ball.labels is None else "sigma, gain or min_size"
        warn(
            f"the data term stays up to {ratios.max() - 1:.0%} above the noise's level{where}, "
            f"since a closer fit would only amplify noise; raise {remedy}",
            ConvergenceWarning,
        )
    return dataclasses.replace(solution, converged=solution.converged & ~missed.any(1))


def _with_gradient(job: Job, solution: Solution, gammas: Tensor) -> Solution:
    """The same result, with the gradient of the penalised problem that it also solves."""
    finite = gammas.nan_to_num(posinf=0.0)
    least = 1e-3 * finite.amax(1, keepdim=True)
    least = torch.where(least > 0, least, 1 / (solution.problem.scale().detach()[:, None] * 1e2))
    problem = lagrangian(solution.problem, torch.maximum(finite, least))
    default = job.with_options(solver=None)
    twin = default.solve(problem, progress=False, callback=None).result
    return dataclasses.replace(solution, result=solution.result.detach() + (twin - twin.detach()))
