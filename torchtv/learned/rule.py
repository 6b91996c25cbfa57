"""The learned prior as a rule around the task's own, so that the one pipeline serves it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchtv._base.networks import shipped
from torchtv._base.tensors import in_transform, per_image
from torchtv._base.warnings import DataWarning, warn
from torchtv.calls.batches import EachRule
from torchtv.calls.job import Job, Outcome, WeightRule
from torchtv.functionals import Penalty
from torchtv.functionals.balls import Ball
from torchtv.learned import denoising
from torchtv.learned.bayer import Bayer
from torchtv.learned.fits import KNOWN
from torchtv.learned.from_sigma import FromSigma
from torchtv.learned.iteration import Iteration
from torchtv.learned.network import AGAIN, PERIOD, REACH, STEPS, WHITE
from torchtv.learned.prior import Prior, Shown, View, in_windows
from torchtv.models.plug_and_play import Learned
from torchtv.models.regularizers import Channelwise, Regularizer
from torchtv.operators import Gradient, Mosaic
from torchtv.problem import Problem
from torchtv.solvers import Solution

_BENDING = 0.05  # times the range: the weight that smooths about as much as a bending of 1


class _State(NamedTuple):
    x: Tensor


def with_prior(job: Job, rule: WeightRule) -> tuple[Job, WeightRule]:
    """The convex job, and the rule that improves on its result if the call asks for a prior."""
    prior = job.options.prior
    if prior is None:
        return job, rule
    job = job.with_options(prior=None)
    if _is_made(rule):
        return job, rule
    if job.options.ndim == 1 and prior.net is None:
        warn_of_fallback("knows images and volumes, and not signals")
        return job, rule
    return job, Improved(rule, prior)


def keywords_for(
    prior: Prior,
    *,
    searches: bool,
    finish: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None,
) -> dict[str, object]:
    """The keywords with which a task runs your own `Prior`.

    With `searches`, the call is as with `regularizer="learned"`. Without, the first result's weight
    follows from `sigma`, which is quicker and passes gradients to it. Then
    `finish(noisy, result, sigma)` ends the denoising of `(N, 1, H, W)` grey planes.
    """
    if searches and not (in_transform() or torch.compiler.is_compiling()):
        return {"regularizer": Learned(prior)}
    return {"weight": Improved(FromSigma(), Learned(prior), finish=finish)}


def _is_made(rule: WeightRule) -> bool:
    """Whether it is the `info.rule` of a learned result."""
    return isinstance(rule.rules[0] if isinstance(rule, EachRule) else rule, Improved)


def warn_of_fallback(reason: str) -> None:
    warn(f"the learned prior {reason}, so this is the total-variation result", DataWarning)


@dataclass(frozen=True)
class Improved(WeightRule):
    """Solve as `rule` does, and improve on that.

    Attributes:
        scale: The whole image's range, where the job is a tile.
        finish: A last step on grey planes under white noise: `finish(noisy, result, sigma)`.
    """

    rule: WeightRule
    prior: Learned
    scale: float | None = None
    finish: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None

    reads_data = property(lambda self: self.rule.reads_data)  # type: ignore[assignment]
    is_local = property(lambda self: self.rule.is_local)  # type: ignore[assignment]
    takes_one_image = property(lambda self: self.rule.takes_one_image)  # type: ignore[assignment]
    takes_strength = property(lambda self: self.rule.takes_strength)  # type: ignore[assignment]
    block = property(lambda self: math.lcm(self.rule.block, PERIOD))  # type: ignore[assignment]

    def takes_batch(self, job: Job) -> bool:
        return self.rule.takes_batch(job)

    def for_image(self, job: Job, index: int) -> "Improved":
        return replace(self, rule=self.rule.for_image(job, index))

    def given_weight(self) -> object:
        return self.rule.given_weight()

    def with_given_weight(self, weight: Tensor) -> "Improved":
        return replace(self, rule=self.rule.with_given_weight(weight))

    def for_tiles(self, scale: float) -> "tuple[Improved, int]":
        return replace(self, scale=scale), REACH

    def choose(self, job: Job) -> "Improved":
        return replace(self, rule=self.rule.choose(job))

    def solve(self, job: Job) -> Outcome:
        rule = self.rule
        if isinstance(rule, FromSigma):
            if job.is_denoising:
                return self._under_white_noise(job, rule.level(job))
            rule = replace(rule, scale=self.scale)
        outcome = self._improved(job, rule.solve(job))
        start = cast(
            Regularizer | None, outcome.settings.get("regularizer", job.options.regularizer)
        )
        prior = replace(self.prior, strength=self.prior.strength * job.options.strength)
        settings = outcome.settings | {"regularizer": replace(prior, start=start)}
        extras = dict(outcome.extras)
        if "rule" in extras:
            extras["rule"] = Improved(extras["rule"], prior)
        return replace(outcome, settings=settings, extras=extras)

    def _under_white_noise(self, job: Job, sigma: Tensor) -> Outcome:
        """Two passes of the network, which need no convex result."""
        problem, view = job.problem(0.0), _view(job, {})
        x, level, net = job.data, per_image(sigma, job.data), cast(Prior, self._net(job.data))
        if (confidence := problem.distance.confidence) is not None:
            level = level / torch.where(confidence > 0, confidence, 1)
        if job.options.max_iter != 0:
            known = None if confidence is None else (confidence > 0).expand(x.shape)
            x = net.run(partial(self._two_passes, net, view, known), x, level)
        is_done = torch.ones(len(x), dtype=torch.bool, device=x.device)
        solution = Solution(x, _State(x), is_done, is_done.long(), [[]] * len(x), problem, None, x)
        return Outcome(solution, None, sigma.detach())

    def _two_passes(
        self, net: Prior, view: View, known: Tensor | None, data: Tensor, level: Tensor
    ) -> Tensor:
        x = net.denoised(Shown(data, level), WHITE, view)
        filled = data if known is None else data.where(known, x)
        x = denoising.after(x, filled, known, net, AGAIN, view)
        if self.finish is None or view.kind(x) != "grey":
            return x
        noisy, pilot, levels = (
            v.expand_as(x).reshape(-1, 1, *x.shape[-2:]) for v in (data, x, level)
        )
        return self.finish(noisy, pilot, levels.mean((2, 3), keepdim=True)).view_as(x)

    def _improved(self, job: Job, first: Outcome) -> Outcome:
        problem, start, net = first.solution.problem, first.solution.x, self._net(job.data)
        if job.options.max_iter == 0:
            return first
        if reason := _objection(first):
            warn_of_fallback(reason)
            return first
        scale = problem.scale() if self.scale is None else start.real.new_full([1], self.scale)
        scale = scale.expand(len(start))
        view = _view(job, first.settings)
        iteration = Iteration(problem, start, _weight(job, problem, scale), scale, view)
        strength, report = self.prior.strength * job.options.strength, _reporter(job)
        is_plain = job.is_denoising and job.options.noise in ("gaussian", "poisson")
        if isinstance(net, Prior) and is_plain:
            x, steps = denoising.improved(problem, start, net, view, strength), 2
        elif isinstance(net, Prior) and (bayer := self._bayer(job, iteration, net)):
            x, steps = _demosaicked(bayer, net, iteration), 1
        elif isinstance(net, Prior):
            x, steps = iteration.with_prior(net, report), STEPS
        elif is_plain and problem.is_denoising:
            x, steps = problem.within_bounds(net(problem.target, sigma=strength * job.sigma())), 1
        else:
            x, steps = iteration.with_denoiser(net, self.prior.steps, report), self.prior.steps
        counts, result = first.solution.iterations + steps, problem.output(x)
        solution = replace(first.solution, result=result, x=x, duals=None, iterations=counts)
        return replace(first, solution=solution)

    def _bayer(self, job: Job, solved: Iteration, net: Prior) -> Bayer | None:
        """The network for a Bayer mosaic's exact samples, if the job has those."""
        is_bayer = (sensor := _sensor(job)) is not None and sensor.is_bayer and job.psf is None
        if not (is_bayer and solved.is_exact) or solved.view.is_apart:
            return None
        return shipped(Bayer, job.data.device).eval() if self.prior.net is None else net.bayer

    def _net(self, like: Tensor) -> Callable[..., Tensor]:
        return shipped(Prior, like.device).eval() if self.prior.net is None else self.prior.net


def _demosaicked(bayer: Bayer, net: Prior, solved: Iteration) -> Tensor:
    def improved(own: Shown) -> Tensor:
        return net.run(partial(bayer.improved, red=solved.view.origin), own.images, scale)

    problem, scale = solved.problem, per_image(solved.scale, solved.start)
    x = in_windows(improved, Shown(solved.start, scale))
    return problem.within_bounds(problem.distance.keep_exact(x))


def _objection(first: Outcome) -> str | None:
    problem = first.solution.problem
    if isinstance(problem.fit.functional, Ball) or first.extras.keys() & {"radius", "residuals"}:
        return "takes a weight, and no bound on the residual"
    is_weighted = isinstance(problem.penalties[0].functional, Penalty)
    return (
        None
        if is_weighted and isinstance(problem.fit.functional, KNOWN)
        else "does not know this model"
    )


def _weight(job: Job, problem: Problem, scale: Tensor) -> Tensor:
    """The problem's, for pixels of unit size, and with what its bending adds."""
    pixel = math.prod(Gradient(problem.start.ndim - 2, job.options.spacing).spacing[-2:]) ** 0.5
    bending = 0 if problem.smooth is None else problem.smooth.holding(Penalty).weight
    return problem.penalty.weight / pixel + _BENDING * bending * per_image(scale, problem.start)


def _view(job: Job, settings: dict[str, object]) -> View:
    start = settings.get("regularizer", job.options.regularizer)
    is_apart = start == "channelwise" or isinstance(start, Channelwise)
    if (sensor := _sensor(job)) is None or job.period != (2, 2):
        return View(is_apart, job.to_rgb)
    return View(is_apart, origin=divmod(int(sensor.sensitivities[0].argmax()), 2))


def _sensor(job: Job) -> Mosaic | None:
    return cast(Mosaic | None, getattr(job.model, "keywords", {}).get("pattern"))


def _reporter(job: Job) -> Callable[[Tensor], None]:
    def report(x: Tensor) -> None:
        if job.options.callback:
            job.options.callback(_State(x))

    return report
