"""An unknown kept as its Fourier transform, and the terms of a problem as it sees them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchtv.functionals import SquaredDistance
from torchtv.operators.base import Convolution
from torchtv.operators.grid import embed, fast_size, grid_fft, grid_ifft, window
from torchtv.problem import Problem, Term
from torchtv.solvers.core.steps import dual_step
from torchtv.solvers.parts import border

Ascend = Callable[[Term, Tensor, Tensor, Tensor, float], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class State:
    """The unknown is kept as its transform on a `grid` that suits the FFT.

    `unseen` transforms the data outside the frame, where there are `strips` to solve for them.
    `marks` is x and the duals at the last of the `checks`.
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
    checks: int = 0
    marks: tuple[Tensor, ...] = ()

    def image(
        self, spectrum: Tensor, starts: Sequence[int] = (), size: Sequence[int] = ()
    ) -> Tensor:
        whole = grid_ifft(spectrum, self.grid, spectrum if self.is_complex else spectrum.real)
        return window(whole, starts or [0] * len(self.grid), size or self.size)

    @property
    def x(self) -> Tensor:
        return self.image(self.spectrum)


class Forces:
    """The sum of one step's forces on x. A convolution's is taken in the Fourier domain, which
    saves two transforms; the rest are summed as images and transformed once."""

    def __init__(self, problem: Problem, state: State, ascend: Ascend) -> None:
        self.problem, self.state, self._ascend = problem, state, ascend
        self.images: list[Tensor] = []
        self.spectra: list[Tensor] = []

    def ascend(
        self, term: Term, p: Tensor, ahead: Tensor, sigma: Tensor, relaxation: float
    ) -> Tensor:
        """A term's new dual variable p, at the extrapolated point. Adds Kᴴ p."""
        state = self.state
        if (blur := term.operator.as_convolution(ahead)) is None:
            p, force = self._ascend(term, p, ahead, sigma, relaxation)
            self.images.append(force)
            return p
        transfer = blur.transfer(ahead, state.grid)
        blurred = state.image(transfer * state.extrapolated, blur.corner, p.shape[2:])
        p = dual_step(term, p, blurred, sigma, relaxation)
        pulled = grid_fft(embed(p, blur.corner, state.grid), state.grid)
        self.spectra.append(transfer.conj() * pulled)
        return p

    def add_gradient(self, term: Term, spectrum: Tensor) -> None:
        """Add a smooth term's gradient at the x that has this `spectrum`."""
        problem, state = self.problem, self.state
        if term is problem.fit and (blur := circular_fit(problem)):
            self.transfer = blur.transfer(problem.start, state.grid)
            self.misfit = self.transfer * spectrum - data_spectrum(problem, blur, state)
            self.spectra.append(self.transfer.conj() * self.misfit)
        else:
            self.images.append(term.gradient(state.image(spectrum)))

    def solve(self, border_step: Tensor | float) -> tuple[Tensor, Tensor | None]:
        """M⁻¹ of the sum, and the data outside the frame if those are solved for with it."""
        state, images, spectra = self.state, self.images, self.spectra
        if images:
            spectra = [*spectra, grid_fft(sum(images[1:], images[0]), state.grid)]
        move = sum(spectra[1:], spectra[0]) * state.inverse_metric
        if state.unseen is None:
            return move, None
        change = border.move(state.strips, self.misfit - self.transfer * move)
        move = move - state.inverse_metric * self.transfer.conj() * change
        return move, state.unseen + border_step * change


def circular_fit(problem: Problem) -> Convolution | None:
    """The fit's blur, if the FFT diagonalises the fit: at once, or with its `border` filled in."""
    f, blur = problem.fit.functional, problem.fit.operator.as_convolution(problem.start)
    if blur is None or type(f) is not SquaredDistance or f.confidence is not None:
        return None
    narrow = blur.periodic or border.is_narrow(blur, problem.start, grid_of(problem))
    return blur if narrow else None


def data_spectrum(problem: Problem, blur: Convolution, state: State) -> Tensor:
    """The transform of the data of a `circular_fit`, over the whole grid."""
    seen = problem.fit.memo.get(
        "spectrum",
        state.grid,
        [problem.target],
        lambda: grid_fft(embed(problem.target, blur.corner, state.grid), state.grid),
    )
    return seen if state.unseen is None else seen + state.unseen


def grid_of(problem: Problem) -> tuple[int, ...]:
    periodic = any(term.operator.periodic for term in problem.terms)
    return tuple(size if periodic else fast_size(size) for size in problem.start.shape[2:])
