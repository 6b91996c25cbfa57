"""Half-quadratic splitting from a convex result: data steps, with a denoiser between them.

Its level falls and the data step stiffens as it goes (Zhang et al., "Plug-and-play image
restoration with deep denoiser prior", 2022). The convex problem's weight stands for the noise, so
whatever chose it has already allowed for correlated noise and for an error in the psf.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchtv._base.tensors import per_image
from torchtv.functionals.distances import Distance
from torchtv.functionals.intervals import Intervals
from torchtv.learned.fits import least_squares, mean_curvature
from torchtv.learned.network import FAMILIES, FIRST_STEP, PACE, PLANES, STEPS
from torchtv.learned.prior import Prior, Shown, View
from torchtv.operators.select import Identity
from torchtv.problem import Problem, Term
from torchtv.solvers.parts.data_step import FitProx

CONJUGATE_GRADIENTS = 8

_USUAL, _FAINTEST, _LOUDEST = 0.08, 3e-4, 5.0  # the weight, over the range and the fit's curvature
_EXACT = 3e-5  # the same, for samples that must be kept
_FEWER = 0.3  # data for each unknown
_OWN_SHARES = {2: 0.1, 3: 0.2}
"""Of the convex result in an image's and a volume's, which lifts the worst cases at no cost to the
mean. From `scripts/calibrate_prior.py`."""

# For a network that knows white noise only: its last level over the range, and the stiffness there.
_LAST_LEVEL, _STIFFNESS = 0.02, 60.0  # from `scripts/calibrate_prior.py`
_CONVEX_SHARE = 0.2  # of the result: the two err differently, so this helps most where it fails
_FALL, _FALL_IF_EXACT = 1.5, 5.0  # the first level over the last


@dataclass(frozen=True)
class Iteration:
    """All that the steps need to know of a solved problem.

    Attributes:
        start: The convex result, as the problem's unknowns.
        weight: Its weight, for pixels of unit size.
        scale: Each image's range.
    """

    problem: Problem
    start: Tensor
    weight: Tensor
    scale: Tensor
    view: View

    def with_prior(self, prior: Prior, report: Callable[[Tensor], None]) -> Tensor:
        """The shipped network's steps, through which it was trained."""
        rows = PACE * prior.schedule.to(self.weight)
        kind = list(PLANES).index(self.view.kind(self.start))
        logs = rows[:, 0] + rows[:, 2] * self.is_exact + rows[:, 3] * self.start.is_complex()
        family = FAMILIES.index(self._family)
        logs = logs + rows[:, 4 + kind] + rows[:, 4 + len(PLANES) + family]
        pairs, first = zip(logs, rows[:, 1], strict=True), FIRST_STEP + STEPS * family
        factors = [(log + power * self._noise).exp() for log, power in pairs]

        def denoise(step: int, x: Tensor, hint: Tensor, stiffness: Tensor) -> Tensor:
            shown = Shown(x, self._range * factors[step], hint, self._trust(stiffness))
            views = self._views(step)[: 1 if prior.training else None]
            return torch.stack([prior.denoised(shown, first + step, v) for v in views]).mean(0)

        result = self._run(denoise, factors[STEPS:], report)
        if self._family == "pixels" or prior.training:
            return result
        # On a CT scan of flat pieces the two err about equally.
        share = 0.5 if self.problem.fit.operator.has_ramp else _OWN_SHARES[self.start.ndim - 2]
        return result + share * (self.start - result)

    def with_denoiser(
        self, net: Callable[..., Tensor], steps: int, report: Callable[[Tensor], None]
    ) -> Tensor:
        """A denoiser of white noise. It was not trained to undo its own bias, so a dual does."""
        first = _FALL_IF_EXACT if self.is_exact else _FALL
        falls = [first ** (1 - (k + 1) / steps) for k in range(steps)]
        noise = self._noise.expand(len(self.start), *self._noise.shape[1:]).flatten(1).mean(1)
        last = _LAST_LEVEL * self.scale * (noise / 4).exp()
        stiffness = _STIFFNESS * per_image((-noise / 4).exp(), self.start)

        def denoise(step: int, x: Tensor, *_: Tensor) -> Tensor:
            return net(x, sigma=falls[step] * last)

        stiffnesses = [stiffness / fall**2 for fall in (*falls, 0.3)]
        result = self._run(denoise, stiffnesses, report, has_dual=not self.is_exact)
        return result + _CONVEX_SHARE * (self.start - result)

    def _views(self, step: int) -> list[View]:
        """The network's errors differ from view to view, so a step takes the mean of a few."""
        row, column = self.view.origin
        shift = 2 * (self._family == "pixels")  # which keeps a mosaic's phase
        turned = replace(self.view, origin=(row + shift, column + shift), is_transposed=True)
        both = [turned, self.view] if step % 2 else [self.view, turned]
        views = both if step == STEPS - 1 or self._family == "pixels" else both[:1]
        if self._family != "any":  # the others have a grid, whose phase it has learned
            return views
        return views + [
            replace(own, origin=(1, 1), is_transposed=not own.is_transposed, is_reversed=True)
            for own in views
        ]

    def _run(
        self,
        denoise: Callable[[int, Tensor, Tensor, Tensor], Tensor],
        stiffnesses: list[Tensor],
        report: Callable[[Tensor], None],
        *,
        has_dual: bool = False,
    ) -> Tensor:
        problem, x, z, dual = self.problem, self.start, self.start, torch.zeros_like(self.start)
        is_direct = isinstance(problem.fit.operator, Identity) or self.weight.shape[2:].numel() == 1
        fit = problem.fit if is_direct and problem.fit.has_prox(x) else self._fit
        prox = FitProx(fit, x, CONJUGATE_GRADIENTS)
        unit = (self.weight / self._range).maximum(_EXACT / 100 * self._curvature)
        for step, factor in enumerate(stiffnesses[:-1]):
            x = prox(z - dual, factor * unit, x)
            z = problem.within_bounds(denoise(step, x + dual, x - z, factor * unit))
            dual = dual + x - z if has_dual else dual
            report(z)
        return problem.within_bounds(prox(z, stiffnesses[-1] * unit, x))

    @cached_property
    def _fit(self) -> Term:
        stiff = self.weight.flatten(1).amax(1) / (_EXACT * self.scale)
        return least_squares(self.problem.fit, self.start, stiff)

    @cached_property
    def _curvature(self) -> Tensor:
        return per_image(mean_curvature(self._fit, self.start), self.start)

    @cached_property
    def _noise(self) -> Tensor:
        """The logarithm of the weight over a usual one."""
        if self.is_exact:
            return torch.zeros_like(self._range)
        ratio = self.weight / (self._range * self._curvature)
        return (ratio.clamp(_FAINTEST, _LOUDEST) / _USUAL).log()

    @property
    def _range(self) -> Tensor:
        return per_image(self.scale, self.start)

    @property
    def _family(self) -> str:
        if isinstance(self.problem.fit.functional, Intervals):
            return "quantised"
        if isinstance(self.problem.fit.operator, Identity):
            return "pixels"
        return "fewer" if self.problem.target.numel() < _FEWER * self.start.numel() else "any"

    @property
    def is_exact(self) -> bool:
        f = self.problem.fit.functional
        return isinstance(f, Distance) and f.has_exact

    def _trust(self, stiffness: Tensor) -> Tensor | None:
        """Where each pixel has a sample of its own, the share of it in the data step's result."""
        if not isinstance(self.problem.fit.operator, Identity):
            return None
        confidence = self._fit.holding(Distance).confidence
        curvature = 1 if confidence is None else confidence.square()
        return curvature / (curvature + stiffness)
