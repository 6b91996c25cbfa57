"""Deconvolution of photon counts, with steps as long as each pixel is bright."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._base.tensors import is_fusable, per_image, readable, tiny
from torchtv.functionals import GroupNorm, KullbackLeibler, LumaChromaNorm
from torchtv.operators import Gradient
from torchtv.operators.grid import embed, grid_fft, grid_ifft, window
from torchtv.problem import Problem
from torchtv.solvers.base import Solver
from torchtv.solvers.core.iteration import HasUnknown, Stepper, repeat
from torchtv.solvers.parts.circular import grid_of
from torchtv.solvers.parts.scaled_step import ScaledStep
from torchtv.solvers.registry import named

FitGradient = Callable[[Tensor, Tensor], Tensor]

_FLOOR = 1e-6  # of the mean: a pixel at 0 could never grow again
_MOMENTUM_OFFSET = 6.0  # β is age / (age + this): twice Nesterov's 3 damps the ripples sooner
_LEAST_SENSITIVITY = 0.01
_UNEVEN = 2.5  # the mean square over the squared mean, from which one step length suits too few


@dataclass(frozen=True)
class State:
    """`u` is x less its `lower` bound, and `ahead` is v less that.

    `age` counts the steps since a restart, and `normaliser` is 1 / Aᴴ c.
    """

    u: Tensor
    ahead: Tensor
    dual: Tensor
    age: Tensor
    normaliser: Tensor
    floor: Tensor
    lower: float

    @property
    def x(self) -> Tensor:
        return self.u + self.lower if self.lower else self.u


@named("richardson-lucy")
class RichardsonLucy(Solver[State]):
    """Minimise the Poisson fit to A x plus total variation, for A with no negative entry.

        h  ← v · Aᴴ(c y / A v) / Aᴴ c
        x⁺ ← the TV denoising of h in the metric Aᴴ c / v, by warm steps on its dual
        v  ← x⁺ (x⁺ / x)^β

    The first line is that of Richardson (1972) and Lucy (1974), and the second that of Sawatzky et
    al. (2008). β follows Nesterov's schedule, and restarts when a step turns back. With a lower
    bound, v is measured from it. Convergence is observed, and not proved.
    """

    has_exact_duals = True

    def objection(self, problem: Problem) -> str | None:
        fit, box = problem.fit.functional, problem.bounds
        if type(fit) is not KullbackLeibler or fit.has_exact:
            return 'needs noise="poisson", a weight and a finite confidence'
        if not problem.fit.operator.is_positive:
            return "needs an operator with no negative entry, such as a blur"
        if box is None or isinstance(box.lower, Tensor) or box.lower < 0:
            return "needs a lower bound of 0 or more"
        terms = problem.penalties
        plain = len(terms) == 1 and type(terms[0].operator) is Gradient and not problem.smooth
        if not (plain and type(terms[0].functional) in (GroupNorm, LumaChromaNorm)):
            return "needs a regulariser that sums Euclidean lengths, as TV does"
        return None

    def cost(self, problem: Problem) -> float:
        if self.objection(problem) or problem.fit.has_prox(problem.start):
            return math.inf
        return 350 if readable(problem.target) and is_uneven(problem.target).any() else math.inf

    def init(self, problem: Problem) -> State:
        assert problem.bounds is not None
        x, lower = problem.start, float(problem.bounds.lower)
        counted = problem.distance.finite_confidence() * torch.ones_like(problem.target)
        sensitivity = problem.fit.pull(counted, x)
        # The regulariser's bound is added, or steps would overshoot where the sensitivity is low.
        pull = problem.penalty.weight * problem.penalties[0].operator.squared_norm(x).sqrt()
        least = _LEAST_SENSITIVITY * per_image(sensitivity.flatten(1).amax(1), x)
        sensitivity = sensitivity.maximum(least) + pull
        mean = (x - lower).flatten(1).mean(1)
        floor = (_FLOOR * mean).clamp_min(tiny(x))
        u = (x - lower).maximum(per_image(floor + 0.01 * mean, x))
        dual = torch.zeros_like(problem.penalties[0].operator.like_output(x))
        return State(u, u, dual, torch.zeros_like(mean), 1 / sensitivity, floor, lower)

    def resume(self, problem: Problem, state: HasUnknown) -> State:
        if not isinstance(state, State) or state.u.shape != problem.start.shape:
            return super().resume(problem, state)
        fresh = self.init(problem)
        u = (state.x - fresh.lower).maximum(per_image(fresh.floor, state.x))
        return dataclasses.replace(fresh, u=u, ahead=u, dual=state.dual, age=state.age)

    def step(self, problem: Problem, state: State) -> State:
        return self._step(problem, state, _gradient_of(problem), fused=False)

    def stepper(self, problem: Problem) -> Stepper[State]:
        gradient, fused = _gradient_of(problem), is_fusable(problem.start)
        return repeat(lambda state: self._step(problem, state, gradient, fused))

    def _step(self, problem: Problem, state: State, gradient: FitGradient, fused: bool) -> State:
        assert problem.bounds is not None
        v, penalty = state.ahead, problem.penalties[0]
        metric = (v if self.primal_factor == 1 else self.primal_factor * v) * state.normaliser
        sigma = 2 * self.dual_factor / penalty.operator.squared_norm(v).expand(len(v))
        ascent = gradient(v + state.lower if state.lower else v, per_image(state.floor, v))
        ceiling = float(problem.bounds.upper) - state.lower
        step = ScaledStep(penalty, v, metric, ascent, sigma, state.floor, ceiling)
        inputs = state.dual, state.u, state.age / (state.age + _MOMENTUM_OFFSET)
        found = None
        if fused:
            from torchtv.solvers.fused.photons import scaled_step

            found = scaled_step(step, *inputs)
        u, ahead, dual, restart_test = found or step(*inputs)
        age = torch.where(restart_test < 0, state.age / 2, state.age + 1)
        return dataclasses.replace(state, u=u, ahead=ahead, dual=dual, age=age)

    def duals(self, problem: Problem, state: State) -> tuple[Tensor, ...]:
        return (state.dual,)


def is_uneven(counts: Tensor) -> Tensor:
    """For each image, whether its counts are sparse, as those of stars or beads."""
    values = counts.detach().flatten(1)
    return values.square().mean(1) > _UNEVEN * values.mean(1).square()


def _gradient_of(problem: Problem) -> FitGradient:
    """The fit's gradient at x, with A x held above a floor. A blur's transform is taken once."""
    like, fit, confidence = problem.start, problem.fit, problem.distance.confidence
    blur, grid = fit.operator.as_convolution(like), grid_of(problem)

    def residual(blurred: Tensor, floor: Tensor) -> Tensor:
        ratio = 1 - problem.target / blurred.maximum(floor)
        return ratio if confidence is None else confidence * ratio

    if blur is None:
        return lambda x, floor: fit.pull(residual(fit.operator(x), floor), x)
    transfer = blur.transfer(like, grid)
    conjugate = transfer.conj().resolve_conj()

    def gradient(x: Tensor, floor: Tensor) -> Tensor:
        blurred = grid_ifft(grid_fft(x, grid).mul_(transfer), grid, x)
        own = residual(window(blurred, blur.corner, problem.target.shape[2:]), floor)
        pulled = grid_ifft(grid_fft(embed(own, blur.corner, grid), grid).mul_(conjugate), grid, x)
        return window(pulled, [0] * len(grid), x.shape[2:])

    return gradient
