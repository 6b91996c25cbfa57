"""The alternating direction method of multipliers, with its linear solve done by FFT."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtv._tensors import per_image, safe_sqrt
from torchtv.functionals import Box, SquaredDistance
from torchtv.operators import Blur
from torchtv.operators.grid import embed, fast_size, grid_fft, grid_ifft, window
from torchtv.operators.select import Identity
from torchtv.problem import Problem, Term
from torchtv.solvers.core.base import Stepper
from torchtv.solvers.parts import border
from torchtv.solvers.splitting import primal_dual
from torchtv.solvers.splitting.chambolle_pock import relaxed
from torchtv.solvers.splitting.primal_dual import PrimalDual

_SIGMA_PER_STIFFNESS = 3.0
_FIT_SHARE = 0.8
_FIRM_HOLD, _HOLD_POWER = 0.38, 0.4  # fitted to the quickest σ for ten psfs at three noise levels
_ON_X = Term(Box())  # made here because a compiled step cannot build a module


@dataclass(frozen=True)
class State:
    """The unknown is kept as its transform on a `grid` that suits the FFT.

    `unseen` transforms the data outside the frame, where there are `strips` to solve for them.
    """

    spectrum: Tensor
    extrapolated: Tensor
    duals: tuple[Tensor, ...]
    sigmas: tuple[Tensor, ...]
    inverse_metric: Tensor
    grid: tuple[int, ...]
    size: tuple[int, ...]
    is_complex: bool
    unseen: Tensor | None = None
    strips: tuple[border.Strip, ...] = ()

    def image(self, spectrum: Tensor, starts: Any = None, size: Any = None) -> Tensor:
        whole = grid_ifft(spectrum, self.grid, spectrum if self.is_complex else spectrum.real)
        return window(whole, starts or [0] * len(self.grid), size or self.size)

    @property
    def x(self) -> Tensor:
        return self.image(self.spectrum)


class ADMM(PrimalDual):
    """Minimise h(x) + Σ fᵢ(Kᵢ x), where the fᵢ include the bounds and any fit that is not in h.

        pᵢ ← prox of σᵢ fᵢ* at pᵢ + σᵢ Kᵢ x̄
        x⁺ ← x − M⁻¹ (Σ Kᵢᴴ pᵢ + ∇h(x))
        x̄  ← 2 x⁺ − x

    With M = Σ σᵢ Kᵢᴴ Kᵢ + ∇²h this is ADMM with penalties σᵢ, written on its multipliers. Here M is
    the sum of the operators' `spectrum`, which an FFT inverts: it is exact for convolutions away
    from the border and an upper bound elsewhere, so the iteration converges for any operator.
    Deblurring with an unknown boundary also solves for the data outside the frame: see `border`.

    Args:
        sigma: The regulariser's penalty in place of the automatic one.
        options: Those of `PrimalDual` and `Solver`.
    """

    name = "admm"
    iterates = ("spectrum", "extrapolated", "duals", "unseen")
    first_check = 5

    def __init__(self, sigma: Tensor | float | None = None, **options: Any) -> None:
        super().__init__(**options)
        if sigma is not None and not sigma > 0:
            raise ValueError(f"sigma must be positive, not {sigma}")
        self.sigma = sigma

    def init(self, problem: Problem) -> State:
        x, (smooth, dual) = problem.start, _split(problem)
        size, grid = tuple(x.shape[2:]), _grid(problem)
        spectra = [term.operator.spectrum(x, grid) for term in (*dual, *smooth)]
        sigmas = self._sigmas(problem, dual, spectra)
        gains = (*sigmas, *[primal_dual.curvature(term, x) for term in smooth])
        parts = [per_image(gain, x) * part for gain, part in zip(gains, spectra, strict=True)]
        metric = sum(parts[1:], parts[0])
        # A mode that no term sees, such as the mean under a high-pass operator, must stay put.
        floor = 1e-7 * per_image(metric.flatten(1).amax(1), x)
        spectrum, duals = grid_fft(x, grid), primal_dual.zero_duals(problem, dual)
        inverse = 1 / torch.maximum(metric, floor)
        state = State(spectrum, spectrum, duals, sigmas, inverse, grid, size, x.is_complex())
        blur = circular_fit(problem)
        if blur is None or blur.periodic or not (strips := border.strips(blur, x, grid, inverse)):
            return state
        unseen = blur.transfer(x, grid) * spectrum
        seen = state.image(unseen, blur.corner, blur.like_output(x).shape[2:])
        unseen = unseen - grid_fft(embed(seen, blur.corner, grid), grid)
        return dataclasses.replace(state, unseen=unseen, strips=strips)

    def _sigmas(
        self, problem: Problem, dual: list[Term], spectra: list[Tensor]
    ) -> tuple[Tensor, ...]:
        """Penalties that give each term about the same peak in M as the regulariser has."""
        x = problem.start
        if self.sigma is None:
            first = _SIGMA_PER_STIFFNESS * primal_dual.stiffness(problem)
            if circular_fit(problem):
                first = first * _softening(spectra[-1], per_image(first, x) * spectra[0])
        else:
            first = self.sigma * x.real.new_ones(len(x))
        peaks = [part.amax().clamp_min(1e-30) for part in spectra[: len(dual)]]
        sigmas = []
        for term, peak in zip(dual, peaks, strict=True):
            sigma = first * peaks[0] / peak
            if term is problem.fit:
                sigma = _FIT_SHARE * sigma
                if (curvature := term.functional.curvature()) is not None:
                    sigma = sigma / (1 + sigma / (2 * curvature))  # a stiffer one only holds x back
            elif term.functional is problem.bounds:
                sigma = sigma / 8  # most samples are free, and the penalty holds those back too
            sigmas.append(sigma)
        return tuple(sigmas)

    def _step(self, problem: Problem, state: State, fused: bool) -> State:
        (smooth, dual), relaxation = _split(problem), self._relaxation(problem)
        ahead = state.image(state.extrapolated)
        base = relaxed(state.spectrum, state.extrapolated, relaxation)
        duals, forces, transformed = [], [], []
        for term, p, sigma in zip(dual, state.duals, state.sigmas, strict=True):
            sigma = sigma * self.dual_factor
            if (blur := _convolution(term, problem)) is None:
                p, force = self._ascend(term, p, ahead, sigma, relaxation, fused)
                forces.append(force)
            else:  # stay in the Fourier domain, which saves two transforms
                transfer = blur.transfer(ahead, state.grid)
                blurred = state.image(transfer * state.extrapolated, blur.corner, p.shape[2:])
                p = primal_dual.dual_step(term, p, blurred, sigma, relaxation)
                pulled = grid_fft(embed(p, blur.corner, state.grid), state.grid)
                transformed.append(transfer.conj() * pulled)
            duals.append(p)
        blur = circular_fit(problem)
        if blur:
            transfer = blur.transfer(ahead, state.grid)
            misfit = transfer * base - data_spectrum(problem, blur, state)
            transformed.append(transfer.conj() * misfit)
        forces += [t.gradient(state.image(base)) for t in smooth if not (blur and t is problem.fit)]
        if forces:
            transformed.append(grid_fft(sum(forces[1:], forces[0]), state.grid))
        move, unseen = sum(transformed[1:], transformed[0]) * state.inverse_metric, state.unseen
        if unseen is not None:
            change = border.move(state.strips, misfit - transfer * move)
            move = move - state.inverse_metric * transfer.conj() * change
            unseen = unseen + relaxation * self.primal_factor * change
        move = move * self.primal_factor
        spectrum = base - move
        return dataclasses.replace(
            state,
            spectrum=spectrum,
            extrapolated=spectrum - move,
            duals=tuple(duals),
            unseen=unseen,
        )

    def watched(self, problem: Problem, state: State) -> Tensor:
        if not (problem.fit.operator.periodic and isinstance(problem.output, Identity)):
            # Flat, so that it is judged whole: this solver has no trouble with wide holes.
            return super().watched(problem, state).flatten(1)
        # Parseval's identity saves a transform. A half spectrum has the whole one's mean square.
        parts = torch.view_as_real(state.spectrum).flatten(1)
        return parts * (2 / math.prod(state.grid)) ** 0.5

    def _fused_stepper(self, problem: Problem) -> Stepper:
        from torchtv.solvers.fused.admm import deconvolver

        blur, advance = _convolution(problem.fit, problem), None
        if blur and self.primal_factor == self.dual_factor == 1:
            advance = deconvolver(problem, blur, self._relaxation(problem))
        return advance or super()._fused_stepper(problem)


def circular_fit(problem: Problem) -> Blur | None:
    """The fit's blur, if the FFT diagonalises the fit: at once, or with its `border` filled in."""
    f, blur = problem.fit.functional, _convolution(problem.fit, problem)
    if blur is None or type(f) is not SquaredDistance or f.confidence is not None:
        return None
    return blur if blur.periodic or border.is_narrow(blur, problem.start, _grid(problem)) else None


def data_spectrum(problem: Problem, blur: Blur, state: State) -> Tensor:
    """The transform of the data of a `circular_fit`, over the whole grid."""
    target: Tensor = problem.fit.functional.target  # type: ignore[attr-defined]
    seen = problem.fit.memo.get(
        "spectrum",
        state.grid,
        [target],
        lambda: grid_fft(embed(target, blur.corner, state.grid), state.grid),
    )
    return seen if state.unseen is None else seen + state.unseen


def _softening(fit: Tensor, penalty: Tensor) -> Tensor:
    """A factor on σ, from these two parts of M: where a blur hides x, the penalty holds it back."""
    hold = safe_sqrt(fit / (fit + penalty + 1e-30)).flatten(1).mean(1)
    return (hold / _FIRM_HOLD).clamp_max(1) ** _HOLD_POWER


def _grid(problem: Problem) -> tuple[int, ...]:
    periodic = any(term.operator.periodic for term in problem.terms)
    return tuple(size if periodic else fast_size(size) for size in problem.start.shape[2:])


def _split(problem: Problem) -> tuple[list[Term], list[Term]]:
    """The smooth terms and the dual terms."""
    smooth, dual = [problem.smooth] if problem.smooth else [], [*problem.penalties]
    descends = circular_fit(problem) or primal_dual.descends_on_fit(problem)
    (smooth if descends else dual).append(problem.fit)
    if problem.bounds:
        dual.append(dataclasses.replace(_ON_X, functional=problem.bounds))
    return smooth, dual


def _convolution(term: Term, problem: Problem) -> Blur | None:
    """The term's operator, if it is a window on a circular convolution over the grid."""
    blur = term.operator
    if (
        isinstance(blur, Blur)
        and blur.ndim == problem.start.ndim - 2
        and blur.boundary in ("periodic", "valid")
    ):
        return blur
    return None
