"""A network's priors as a rule, which the tasks' own pipeline analyses, tiles and solves with."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchtv import Problem
from torchtv.extend import (
    Job,
    NoiseModel,
    Outcome,
    WeightRule,
    as_finite,
    checked_confidence,
    data_step,
    estimate_noise,
    in_transform,
    opponent_basis,
)
from torchtv.solvers import Solution
from unrolled.camera import camera_inputs
from unrolled.prior import variance_of


@dataclass(frozen=True)
class _State:
    x: Tensor


@dataclass(frozen=True)
class Priors(WeightRule):
    """Learned priors in place of a task's regulariser and its solver.

    Attributes:
        is_tiled: Whether `solve` will be given tiles, which need the whole image's `variance`.
        sigma, noise: The estimates, where the call gives no `sigma`.
        in_opponent_colours: A grey prior does far better on those than on red, green and blue.
        dyes: The rule for each channel, where they must not mix.
    """

    reads_data, is_local, block = False, True, 8  # the filters' grid repeats too

    priors: nn.ModuleDict
    task: str
    is_tiled: bool
    sigma: Tensor | None = None
    noise: NoiseModel | None = None
    variance: Tensor | None = None
    in_opponent_colours: bool = False
    dyes: tuple["Priors", ...] = ()

    def choose(self, job: Job) -> "Priors":
        if job.data.is_complex():
            raise TypeError(f"the learned {self.task} needs real data: use torchtv.{self.task}")
        if self.sigma is not None or self.dyes:
            return self
        if job.options.regularizer == "channelwise":
            return replace(self, dyes=tuple(map(self.choose, _channels(job))))
        noise = None
        if job.options.sigma is None and "camera" in self.priors:
            noise = estimate_noise(job.data, job.known)
        if job.options.sigma is None and job.exact_without_sigma:
            job = job.with_options(sigma=0.0)
        turns = job.data.shape[1] == 3 and "colour" not in self.priors and _is_achromatic(job)
        sigma = job.sigma() if noise is None else noise.sigma.to(job.data)
        rule = replace(self, sigma=sigma, noise=noise, in_opponent_colours=turns)
        if not self.is_tiled:
            return rule
        problem = rule._problem(job)
        return replace(rule, variance=variance_of(problem.output(problem.start)))

    def solve(self, job: Job) -> Outcome:
        if self.dyes:
            parts = [dye.solve(own) for dye, own in zip(self.dyes, _channels(job), strict=True)]
            result = torch.cat([part.solution.result for part in parts], 1)
            return replace(parts[0], solution=replace(parts[0].solution, result=result))
        problem, count = self._problem(job), len(job.data)
        restore = partial(self._restore, job, problem)
        is_traced = in_transform() or torch.compiler.is_compiling()
        if job.options.max_iter == 0:
            result = problem.output(problem.start)
        elif torch.is_grad_enabled() and not (self.priors.training or is_traced):
            result = checkpoint(restore, use_reentrant=False)
        else:
            result = restore()
        none = torch.zeros(count, dtype=torch.int64, device=result.device)
        solution = Solution(
            result, _State(result), none > 0, none, [[]] * count, problem, None, result
        )
        return Outcome(solution, None, self.sigma)

    def _problem(self, job: Job) -> Problem:
        data = _opponent(job.data) if self.in_opponent_colours else job.data
        return job.model(data, weight=0.0, confidence=job.options.confidence)

    def _restore(self, job: Job, problem: Problem) -> Tensor:
        """The "camera" prior takes the images whose noise is coarser than a pixel."""
        if self.noise is None or self.noise.grain is None:
            return self._under_white_noise(job, problem)
        is_coarse = self.noise.grain.variance[..., None, None] > 0
        result = self.priors["camera"](*camera_inputs(self.noise, job.data))
        if result.shape != job.data.shape:
            result = result.mean(1).view_as(job.data)
        if is_coarse.all():
            return result
        return result.where(is_coarse.to(result.device), self._under_white_noise(job, problem))

    def _sigma(self, job: Job) -> Tensor:
        """`(B, 1, ...)`. One that the caller gave keeps its gradient."""
        assert self.sigma is not None
        sigma, given = self.sigma.to(job.data.device), job.options.sigma
        if isinstance(given, Tensor):
            sigma = given.to(sigma).flatten().expand_as(sigma)
        return sigma.reshape(-1, *[1] * (job.options.ndim + 1))

    def _under_white_noise(self, job: Job, problem: Problem) -> Tensor:
        result = problem.output(self._iterate(problem, self._sigma(job), _origin(job)))
        return _opponent(result, back=True) if self.in_opponent_colours else result

    def _iterate(self, problem: Problem, sigma: Tensor, origin: tuple[int, int]) -> Tensor:
        start, step = problem.start, data_step(problem, thorough="guard" in self.priors)

        def run(
            kind: str, x: Tensor, sigma: Tensor, origin: tuple[int, int], variance: Tensor | None
        ) -> Tensor:
            sigma = self.priors["guard"](sigma, x, variance) if "guard" in self.priors else sigma
            return self.priors[kind](x, sigma, step, origin, variance)

        _, channels, *size = start.shape
        if channels == 3 and "colour" in self.priors:
            return run("colour", start, sigma, origin, self.variance)
        if "grey" not in self.priors:
            raise ValueError(f"this net restores images of 3 channels, not of {channels}")
        planes, sigmas = start.reshape(-1, 1, *size), sigma.repeat_interleave(channels, 0)
        variance = None if self.variance is None else self.variance.reshape(-1, 1, 1, 1)
        result = run("grey", planes, sigmas, (0, 0), variance)
        if "grouping" in self.priors and not self.priors.training:
            confidence = problem.distance.confidence
            noisy = (
                start if confidence is None else start.where(confidence > 0, result.view_as(start))
            )
            result = self.priors["grouping"](noisy.reshape(planes.shape), result, sigmas)
        return result.reshape(start.shape)


def _origin(job: Job) -> tuple[int, int]:
    """With blocks that begin on red, the prior sees the four Bayer phases as one."""
    sensor = getattr(job.model, "keywords", {}).get("pattern")
    if sensor is None:
        return 0, 0
    return divmod(int(sensor.sensitivities[0].argmax()), sensor.sensitivities.shape[-1])


def _channels(job: Job) -> list[Job]:
    def of(values: Tensor | None, channel: int) -> Tensor | None:
        return None if values is None else values.expand_as(job.data)[:, channel, None]

    confidence = checked_confidence(job.options.confidence, job.data)
    return [
        replace(
            job.with_options(regularizer=None, confidence=of(confidence, channel)),
            data=job.data[:, channel, None],
            known=of(job.known, channel),
        )
        for channel in range(job.data.shape[1])
    ]


def _is_achromatic(job: Job) -> bool:
    """Whether all channels are seen alike, so that they may be mixed."""
    psf, confidence = job.psf, checked_confidence(job.options.confidence, job.data)
    if confidence is not None and confidence.shape[1] > 1:
        return False
    if psf is None or callable(psf):
        return not isinstance(psf, nn.Module)
    return as_finite(psf, "psf").shape[-3:-2] in ((), (1,))


def _opponent(x: Tensor, *, back: bool = False) -> Tensor:
    """Rotate three channels to or from opponent colours, which leaves white noise white."""
    rotation = opponent_basis(x)
    columns = rotation if back else rotation.T
    shape = (3, *[1] * (x.ndim - 2))
    return sum((x[:, c, None] * columns[c].view(shape) for c in range(3)), torch.zeros_like(x))
