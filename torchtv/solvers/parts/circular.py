"""Which fits an FFT diagonalises, and on which grid."""

from torchtv.functionals import SquaredDistance
from torchtv.operators.base import Convolution
from torchtv.operators.grid import fast_size
from torchtv.problem import Problem
from torchtv.solvers.parts import border


def circular_fit(problem: Problem) -> Convolution | None:
    """The fit's blur, if the FFT diagonalises the fit: at once, or with its `border` filled in."""
    f, blur = problem.fit.functional, problem.fit.operator.as_convolution(problem.start)
    if blur is None or type(f) is not SquaredDistance or f.confidence is not None:
        return None
    narrow = blur.periodic or border.is_narrow(blur, problem.start, grid_of(problem))
    return blur if narrow else None


def grid_of(problem: Problem) -> tuple[int, ...]:
    periodic = any(term.operator.periodic for term in problem.terms)
    return tuple(size if periodic else fast_size(size) for size in problem.start.shape[2:])
