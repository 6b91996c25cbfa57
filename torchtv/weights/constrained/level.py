"""How large the residual of the true image is: the ball that the noise fills."""

import dataclasses

import torch
from torch import Tensor

from torchtv._base.tensors import per_image
from torchtv.calls.job import Job
from torchtv.functionals import Ball, LInfBall
from torchtv.functionals.roots import quotient
from torchtv.noise import estimate_gain, estimate_level
from torchtv.noise.levels import LEVEL_PER_SIGMA
from torchtv.problem import Problem, Term
from torchtv.solvers.core.steps import stiffness

_LIMIT = 0.2
_MEAN_WINDOW = 5
_TABLE_END, _TABLE_STEP = 10.0, 0.01  # mean counts


def constrained(job: Job) -> Problem:
    """The job's problem, with a constraint on its residual whose radius is still to be chosen."""
    return job.problem(1.0, radius=1.0)


def ball_of(problem: Problem) -> Ball:
    assert isinstance(problem.fit.functional, Ball)
    return problem.fit.functional


def sample_counts(ball: Ball) -> Tensor:
    """How many samples count towards each region's size, as `(B, regions)`."""
    ones = torch.ones_like(ball.target.real)
    return ball.total(ones * (ones * ball.finite_confidence() > 0)).detach()


def at_noise_level(
    job: Job, problem: Problem, labels: Tensor | None = None
) -> tuple[Problem, Tensor | None]:
    """A `constrained` problem with the radius that the noise has, and the sigma used, if any.

    With `labels`, each region has its own radius.
    """
    ball, count = ball_of(problem), 1 if labels is None else int(labels.max()) + 1
    ball = dataclasses.replace(ball, radius=ball.radius.new_ones(1, count), labels=labels)
    with torch.no_grad():
        level, sigma = _level(job)
        noise = per_image(level, ball.target).expand(ball.target.shape)
        if job.options.noise == "poisson":
            radius = ball.total(ball.finite_confidence() * _expected_divergence(ball, noise))
        else:
            radius = dataclasses.replace(ball, target=torch.zeros_like(noise)).size(noise)
        # A region without samples constrains nothing, whatever its radius.
        radius = torch.where(sample_counts(ball) > 0, radius * (level > 0)[:, None], 1)
        limit = None if isinstance(ball, LInfBall) else _limit(problem, ball, level)
    ball = dataclasses.replace(ball, radius=radius, limit=limit)
    return dataclasses.replace(problem, fit=Term(ball, problem.fit.operator)), sigma


def _level(job: Job) -> tuple[Tensor, Tensor | None]:
    """The size of one sample's noise (for Poisson noise, the gain), and sigma if that gave it."""
    noise, ndim = job.options.noise, job.data.ndim - 2
    if noise in LEVEL_PER_SIGMA:
        sigma = job.sigma()
        return LEVEL_PER_SIGMA[noise] * sigma, sigma
    if noise == "poisson" and (gain := job.given("gain")) is not None:
        return gain, None
    data, valid = job.data, job.known
    on_grid = job.estimate_sigma is None and 1 <= ndim <= 3
    if noise == "impulse":
        if not on_grid:
            raise ValueError("the level of impulse noise is only estimated on a grid: give radius")
        return estimate_level(data, noise, ndim, valid), None
    if on_grid and job.options.sigma is None:
        return estimate_gain(data, ndim, valid), None
    sigma, mean = job.sigma(), job.data.flatten(1).mean(1)
    return quotient(sigma.square(), mean), sigma


def _limit(problem: Problem, ball: Ball, level: Tensor) -> Tensor:
    """The multiplier past which the fit only amplifies noise.

    Its inverse is the weight of a Bayesian model whose neighbouring pixels differ by more than the
    image's whole range. A constraint that needs more has a level too low for the data.
    """
    limit = _LIMIT * stiffness(problem) * problem.scale() ** 2 * ball.power / level**ball.power
    return limit[:, None]


def _expected_divergence(ball: Ball, gain: Tensor) -> Tensor:
    """The mean of each sample's Poisson term at the true image: gain / 2, but less in the dark."""
    known = torch.ones_like(gain) * (1 if ball.confidence is None else ball.confidence > 0)
    samples = (gain * _smoothed(known)).clamp_min(torch.finfo(gain.dtype).tiny)
    counts = _smoothed(known * ball.target) / samples
    means = torch.arange(0, _TABLE_END, _TABLE_STEP, dtype=torch.float64)[:, None]
    seen = torch.arange(1, 5 * _TABLE_END, dtype=torch.float64)
    chances = (seen * means.log() - means - torch.lgamma(seen + 1)).exp()
    table = (torch.xlogy(chances * seen, seen).sum(1) - torch.xlogy(means, means)[:, 0]).to(gain)
    places = (counts / _TABLE_STEP).round().clamp_max(len(table) - 1).long()
    return gain * torch.where(counts < _TABLE_END, table[places], 0.5 + 1 / (12 * counts))


def _smoothed(values: Tensor) -> Tensor:
    """Sums over a window of about 25 samples on the last two axes, or on the only one."""
    axes = (-1, -2) if values.ndim > 3 else (-1,)
    width = _MEAN_WINDOW ** (3 - len(axes))
    for axis in axes:
        padded = torch.nn.functional.pad(values.movedim(axis, -1), (width // 2, width // 2))
        values = padded.unfold(-1, width, 1).sum(-1).movedim(-1, axis)
    return values
