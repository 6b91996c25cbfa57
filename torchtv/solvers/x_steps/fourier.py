"""ADMM's x-update by FFT, with M bounded by the sum of the operators' `spectrum`."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._base.tensors import per_image, safe_sqrt
from torchtv.functionals import KullbackLeibler, SquaredDistance
from torchtv.operators.base import Convolution, Product
from torchtv.operators.grid import embed, grid_fft, grid_ifft, window
from torchtv.operators.select import Channels
from torchtv.problem import Problem, Term
from torchtv.solvers.core import steps
from torchtv.solvers.parts import border
from torchtv.solvers.parts.circular import circular_fit, grid_of
from torchtv.solvers.parts.preconditioner import inverse_metric
from torchtv.solvers.x_steps.base import ADMMState, Ascended, Ascent, Tuning, XStep, on_x

# Stored networks were trained on this, so it stays; `scripts/calibrate_constants.py` prefers 2.1.
_SIGMA_PER_STIFFNESS = 3.0
_FIT_SHARE = 0.8
_RAMP_LEVEL = 14.0  # times its floor: what stands for the peak of a projector's spectrum
_RAMP_LEAST = 0.03  # of the fit's curvature; under a small weight, less leaves the data unfitted
# Factors on the regulariser's penalty, on its geometric mean with the fit's curvature, and on that
# of the bounds, which photons seldom reach. From the same script.
_PHOTONS = (0.4, 0.245, 0.03)
_FIELD_FIT = 0.45  # that second factor, for Gaussian noise under TGV, which has no `border`
_WELL_POSED, _DAMPING_POWER = 0.38, 0.4  # from the same script


@dataclass(frozen=True, kw_only=True)
class State(ADMMState):
    """The unknown is kept as its transform on a `grid` that suits the FFT.

    `unseen` transforms the data outside the frame, where there are `strips` to solve for them.
    """

    spectrum: Tensor
    extrapolated: Tensor
    inverse_metric: Tensor
    grid: tuple[int, ...]
    size: tuple[int, ...]
    is_complex: bool
    unseen: Tensor | None = None
    strips: tuple[border.Strip, ...] = ()

    def image(
        self, spectrum: Tensor, starts: Sequence[int] = (), size: Sequence[int] = ()
    ) -> Tensor:
        whole = grid_ifft(spectrum, self.grid, spectrum if self.is_complex else spectrum.real)
        return window(whole, starts or [0] * len(self.grid), size or self.size)

    @property
    def x(self) -> Tensor:
        return self.image(self.spectrum)


class FourierStep(XStep[State]):
    """A convolution is applied to the spectrum of x, which saves two transforms."""

    warm_up = 9  # some fifty steps
    biases = (0.35, 0.35)  # a penalty that is too low costs fewer steps than one as much too high

    def split_terms(self, problem: Problem) -> list[Term]:
        fit = [] if _is_fit_smooth(problem) else [problem.fit]
        return [*problem.penalties, *fit, *([on_x(problem.bounds)] if problem.bounds else [])]

    def init(self, problem: Problem, tuning: Tuning) -> State:
        x, grid, terms = problem.start, grid_of(problem), self.split_terms(problem)
        spectra, spectrum = self._spectra(problem, grid), grid_fft(x, grid)
        sigmas = _first_sigmas(problem, terms, spectra, tuning.sigma)
        state = State(
            duals=steps.zero_duals(problem, terms),
            sigmas=sigmas,
            spectrum=spectrum,
            extrapolated=spectrum,
            inverse_metric=_inverse_metric(problem, sigmas, spectra),
            grid=grid,
            size=tuple(x.shape[2:]),
            is_complex=x.is_complex(),
        )
        blur = circular_fit(problem)
        if blur is None or not (strips := border.strips(blur, x, grid, state.inverse_metric)):
            return state
        unseen = blur.transfer(x, grid) * spectrum
        seen = state.image(unseen, blur.corner, blur.like_output(x).shape[2:])
        unseen = unseen - grid_fft(embed(seen, blur.corner, grid), grid)
        return dataclasses.replace(state, unseen=unseen, strips=strips)

    def ascents(self, problem: Problem, state: State, tuning: Tuning) -> list[Ascent]:
        x, terms, ascents = state.image(state.extrapolated), self.split_terms(problem), []
        for term, p, sigma in zip(terms, state.duals, state.sigmas, strict=True):
            point = x
            if blur := term.operator.as_convolution(x):
                blurred = blur.transfer(x, state.grid) * state.extrapolated
                term, point = on_x(term.functional), state.image(blurred, blur.corner, p.shape[2:])
            ascents.append((term, point, sigma * tuning.dual_factor))
        return ascents

    def solve(self, problem: Problem, state: State, ascended: Ascended, tuning: Tuning) -> State:
        x, grid, factor = problem.start, state.grid, tuning.primal_factor
        base = steps.relaxed(state.spectrum, state.extrapolated, tuning.relaxation)
        spectra, images = [], []  # the parts of the gradient; the images share one transform
        for term, (p, force) in zip(self.split_terms(problem), ascended, strict=True):
            if blur := term.operator.as_convolution(x):
                padded = grid_fft(embed(p, blur.corner, grid), grid)
                spectra.append(blur.transfer(x, grid).conj() * padded)
            elif force is not None:
                images.append(force)
        for term in _smooth_terms(problem):
            if term is problem.fit and (blur := circular_fit(problem)):
                transfer = blur.transfer(x, grid)
                misfit = transfer * base - data_spectrum(problem, blur, state)
                spectra.append(transfer.conj() * misfit)
            else:
                images.append(term.gradient(state.image(base)))
        images += [] if problem.load is None else [-problem.load]
        spectra += [grid_fft(sum(images[1:], images[0]), grid)] if images else []
        move, unseen = sum(spectra[1:], spectra[0]) * state.inverse_metric, state.unseen
        if unseen is not None:
            change = border.move(state.strips, misfit - transfer * move)
            move = move - state.inverse_metric * transfer.conj() * change
            unseen = unseen + tuning.relaxation * factor * change
        spectrum = base - factor * move
        return dataclasses.replace(
            state, spectrum=spectrum, extrapolated=spectrum - factor * move, unseen=unseen
        )

    def with_sigmas(self, problem: Problem, state: State, sigmas: tuple[Tensor, ...]) -> State:
        inverse = _inverse_metric(problem, sigmas, self._spectra(problem, state.grid))
        blur = circular_fit(problem)
        strips = border.strips(blur, problem.start, state.grid, inverse) if blur else ()
        return dataclasses.replace(state, sigmas=sigmas, inverse_metric=inverse, strips=strips)

    def opened(self, problem: Problem, state: State) -> State:
        """The first penalties know nothing of the curvature of a split fit behind a blur."""
        fit, blur = problem.fit.functional, _blur_of(problem.fit, problem.start)[0]
        if blur is None or _is_fit_smooth(problem) or not problem.penalties:
            return state
        sigmas, index = list(state.sigmas), len(problem.penalties)
        if type(fit) is KullbackLeibler:
            counted = fit.finite_confidence() * torch.ones_like(fit.target)
            light = (counted * fit.target).flatten(1).mean(1)
            curvature = counted.flatten(1).mean(1).square() / light.where(light > 0, torch.inf)
            sigmas[index + 1 :] = [_PHOTONS[2] * sigma for sigma in sigmas[index + 1 :]]
            sigmas[0], factor = sigmas[0] * (_PHOTONS[0] if index == 1 else 1), _PHOTONS[1]
        elif type(fit) is SquaredDistance and index > 1 and not (blur.periodic or fit.has_exact):
            curvature, factor = steps.curvature(problem.fit, problem.start), _FIELD_FIT
        else:
            return state
        own = factor * (state.sigmas[0] * curvature.detach()).sqrt()
        sigmas[index] = own.where(own > 0, sigmas[index])
        return self.with_sigmas(problem, state, tuple(sigmas))

    def travel(self, problem: Problem, state: State, term: Term, move: Tensor) -> Tensor:
        """A blur's penalty also holds back the light outside the frame, which has far to go.

        Too low a penalty then costs as much as one too high, so the bias is cancelled.
        """
        blur, own = _blur_of(term, move)
        if blur is None or blur.periodic:
            return super().travel(problem, state, term, move)
        spectrum = blur.transfer(own, state.grid) * grid_fft(own, state.grid)
        return self.biases[1] * grid_ifft(spectrum, state.grid, own)

    def _spectra(self, problem: Problem, grid: tuple[int, ...]) -> list[Tensor]:
        terms = (*self.split_terms(problem), *_smooth_terms(problem))
        return [term.operator.spectrum(problem.start, grid) for term in terms]


def data_spectrum(problem: Problem, blur: Convolution, state: State) -> Tensor:
    """The transform of the data of a `circular_fit`, over the whole grid."""
    seen = problem.fit.memo.get(
        "spectrum",
        state.grid,
        [problem.target],
        lambda: grid_fft(embed(problem.target, blur.corner, state.grid), state.grid),
    )
    return seen if state.unseen is None else seen + state.unseen


def _blur_of(term: Term, x: Tensor) -> tuple[Convolution | None, Tensor]:
    """The term's blur, if it has one, and the part of x that it acts on: not TGV's field."""
    operator = term.operator
    if isinstance(operator, Product) and type(operator.inner) is Channels:
        own = operator.inner(x)
        return operator.outer.as_convolution(own), own
    return operator.as_convolution(x), x


def _is_fit_smooth(problem: Problem) -> bool:
    return circular_fit(problem) is not None or steps.descends_on_fit(problem)


def _smooth_terms(problem: Problem) -> list[Term]:
    others = [problem.smooth] if problem.smooth else []
    return [*others, problem.fit] if _is_fit_smooth(problem) else others


def _first_sigmas(
    problem: Problem, terms: list[Term], spectra: list[Tensor], given: Tensor | float | None
) -> tuple[Tensor, ...]:
    """Penalties that give each term about the same peak in M as the regulariser has."""
    x = problem.start
    if given is None:
        first = _SIGMA_PER_STIFFNESS * steps.stiffness(problem)
        if circular_fit(problem):
            first = first * _damping(spectra[-1], per_image(first, x) * spectra[0])
    else:
        first = given * x.real.new_ones(len(x))
    peaks = [part.amax().clamp_min(1e-30) for part in spectra[: len(terms)]]
    sigmas = []
    for term, peak, part in zip(terms, peaks, spectra, strict=False):
        sigma = first * peaks[0] / peak
        if term is problem.fit:
            if term.operator.has_ramp:
                floor = part.where(part > 0, peak).amin()  # of the image, and not of TGV's field
                sigma = sigma * (peak / (_RAMP_LEVEL * floor)).clamp_min(1)
            sigma = _FIT_SHARE * sigma
            if (curvature := term.functional.curvature()) is not None:
                sigma = sigma / (1 + sigma / (2 * curvature))  # a larger one only slows x down
                if term.operator.has_ramp:
                    sigma = sigma.clamp_min(_RAMP_LEAST * curvature)
        elif term.functional is problem.bounds:
            sigma = sigma / 8  # most bounds are inactive, and the penalty slows those samples too
        sigmas.append(sigma)
    return tuple(sigmas)


def _damping(fit: Tensor, penalty: Tensor) -> Tensor:
    """A factor on σ from these two parts of M: σ slows the frequencies that a blur removes."""
    data_share = safe_sqrt(fit / (fit + penalty + 1e-30)).flatten(1).mean(1)
    return (data_share / _WELL_POSED).clamp_max(1) ** _DAMPING_POWER


def _inverse_metric(problem: Problem, sigmas: tuple[Tensor, ...], spectra: list[Tensor]) -> Tensor:
    x = problem.start
    gains = (*sigmas, *[steps.curvature(term, x) for term in _smooth_terms(problem)])
    parts = [per_image(gain, x) * part for gain, part in zip(gains, spectra, strict=True)]
    return inverse_metric(sum(parts[1:], parts[0]))
