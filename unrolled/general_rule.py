"""The rule that runs a `GeneralPrior` on a task's problem."""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

from torchtv import Problem
from torchtv.extend import Job, checked_confidence, data_step, local_mean, probe
from unrolled.general import GeneralPrior
from unrolled.prior import spread_of, variance_of
from unrolled.rule import Priors

_TV_STEPS, _TV_WEIGHT = 24, 0.6  # the weight is over σ times the operator's gain
_CONJUGATE_GRADIENTS = 2
_LEAST_NOISE = 3e-3  # of the image's deviation: a data step needs some stiffness
_DARKEST = 0.1  # of the mean signal: no sample's photon noise is taken to be less


@dataclass(frozen=True)
class General(Priors):
    """A few steps of total variation, which the prior then corrects.

    From there, seconds of training reach what takes minutes from the least-squares start. Photon
    noise is taken as Gaussian, with the variance that the start predicts.
    """

    def choose(self, job: Job) -> "General":
        if self.sigma is not None:
            return self
        if (gain := job.given("gain")) is None:
            sigma = job.sigma()
        else:
            sigma = (gain * job.data.detach().flatten(1).mean(1)).sqrt()
        if not self.is_tiled:
            return replace(self, sigma=sigma)
        problem = self._problem(job)
        return replace(self, sigma=sigma, variance=variance_of(problem.output(problem.start)))

    def _problem(self, job: Job) -> Problem:
        options, prior = job.options, cast(GeneralPrior, self.priors["general"])
        regularizer = "channelwise" if prior.channels == 1 else "tv"
        model = partial(job.model, job.data, weight=1.0, regularizer=regularizer)
        problem = model(confidence=options.confidence, noise=options.noise)
        if options.noise == "gaussian":
            return problem
        signal = problem.fit.operator(local_mean(problem.start)).clamp_min(0)
        mean = _mean(signal).clamp_min(torch.finfo(signal.dtype).tiny)
        trust = ((signal / mean + _DARKEST) / (1 + _DARKEST)).rsqrt()
        given = checked_confidence(options.confidence, job.data)
        return model(confidence=trust if given is None else trust * given)

    def _restore(self, job: Job, problem: Problem) -> Tensor:
        start, sigma = problem.start, self._sigma(job)
        gain, spread = _gain(problem).view_as(sigma), spread_of(start, self.variance)
        sigma = torch.hypot(sigma, _LEAST_NOISE * gain * spread)
        convex = problem.replace(weight=_TV_WEIGHT * (sigma * gain).flatten())
        first = job.solve(convex, tol=0, max_iter=_TV_STEPS).x
        step = data_step(problem, iterations=_CONJUGATE_GRADIENTS)
        return problem.output(self.priors["general"](first, sigma, gain, spread, step))


def _gain(problem: Problem) -> Tensor:
    """How much the operator enlarges an error, which is rougher than an image, and is not white."""
    start, tiny = problem.start, torch.finfo(problem.start.dtype).tiny
    white = probe(start[:1])
    smooth = local_mean(local_mean(white))
    squares = [
        _energy(problem.fit.operator(error.expand_as(start))) / _energy(error)
        for error in (white, smooth)
    ]
    return (squares[0].sqrt() * squares[1].sqrt()).clamp_min(tiny).sqrt()


def _energy(x: Tensor) -> Tensor:
    return (x.conj() * x).real.flatten(1).sum(1)


def _mean(x: Tensor) -> Tensor:
    return x.mean(tuple(range(1, x.ndim)), keepdim=True)
