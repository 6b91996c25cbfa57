"""Approximate inverses of ADMM's matrix, for problems that no transform diagonalises."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, per_image, probe, safe_sqrt
from torchtv.operators import Operator
from torchtv.operators.grid import grid_fft, grid_ifft
from torchtv.problem import Problem, Term
from torchtv.solvers.core import quadratic
from torchtv.solvers.parts.linear_solve import fourier_filter
from torchtv.solvers.parts.pyramid import Pyramid

Gains = Sequence[tuple[Tensor, Operator]]
"""The pairs of a sum Σ gain · KᴴK, with a gain for each image."""

_PROBES = 3


@dataclass(frozen=True)
class Multilevel:
    """BPX, for a fit with a nearly diagonal Hessian. `free` is 0 at samples kept exactly."""

    pyramid: Pyramid
    free: Tensor | None

    @classmethod
    def of(cls, problem: Problem, fit: Term, gains: Gains) -> "Multilevel":
        x, confidence = problem.start, problem.distance.confidence
        mass, free = quadratic.hessian([fit], torch.ones_like(x)).real, None
        if problem.distance.has_exact and confidence is not None:
            free = confidence.isfinite().to(mass.dtype)
        return cls(Pyramid.of(mass, free, gains), free)

    def __call__(self, residual: Tensor) -> Tensor:
        if self.free is None:
            return self.pyramid(residual)
        return self.pyramid(residual * self.free) * self.free


@dataclass(frozen=True)
class Spectral:
    """For any other fit. `density` is the Fourier multiplier that is most like its Hessian."""

    density: Tensor
    inverse: Tensor

    @classmethod
    def of(cls, problem: Problem, fit: Term, gains: Gains, density: Tensor | None) -> "Spectral":
        x = problem.start
        metric = density = _density(fit, x) if density is None else density
        for gain, operator in gains:
            metric = metric + per_image(gain, x) * operator.spectrum(x, tuple(x.shape[2:]))
        return cls(density, inverse_metric(metric))

    def __call__(self, residual: Tensor) -> Tensor:
        return fourier_filter(self.inverse)(residual)


def is_local(problem: Problem) -> bool:
    """Whether each term reads only a pixel's near neighbours, as `Multilevel` needs."""
    return all(term.operator.order is not None for term in problem.terms)


def inverse_metric(metric: Tensor) -> Tensor:
    """A mode that no term sees, such as the mean under a high-pass operator, must not change."""
    return 1 / torch.maximum(metric, 1e-7 * per_image(metric.flatten(1).amax(1), metric))


@torch.no_grad()
def _density(fit: Term, x: Tensor) -> Tensor:
    """The RMS response at each frequency, to images that hold all frequencies equally."""
    size, responses = x.shape[2:], []
    for seed in range(_PROBES):
        flat = grid_ifft(grid_fft(probe(x[:1], seed), size).sgn(), size, x)
        responses.append(grid_fft(quadratic.hessian([fit], flat.expand(x.shape).clone()), size))
    stacked = torch.stack(responses, 1)
    peak = per_image(stacked.abs().flatten(1).amax(1), x).clamp_min(1e-30)  # squares may overflow
    power = abs2(stacked / peak[:, None]).mean(1)
    for axis in range(2, x.ndim):  # a few probes give a ragged estimate
        first, last = power.narrow(axis, 0, 1), power.narrow(axis, -1, 1)
        edged, length = torch.cat([first, power, last], axis), power.shape[axis]
        power = 0.8 * power + 0.1 * (edged.narrow(axis, 0, length) + edged.narrow(axis, 2, length))
    return peak * safe_sqrt(power)
