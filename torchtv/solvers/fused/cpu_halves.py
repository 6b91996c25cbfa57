"""The two halves of a step and their backwards on the CPU, for `step` to hand to autograd."""

from collections.abc import Callable

from torch import Tensor

from torchtv.kernels import halves
from torchtv.kernels.runtime import empty_like, over_range, own_copy
from torchtv.solvers.fused import layout
from torchtv.solvers.fused.layout import Fit, Norm, rows

Pair = tuple[Tensor, Tensor]


class Ascent:
    key = None

    def __init__(self, norm: Norm, x: Tensor, sigma: Tensor, relaxation: float) -> None:
        self.norm, self.geometry = norm.arguments(x, sigma, relaxation), norm.geometry

    def forward(self, dual: Tensor, x: Tensor) -> Pair:
        new, force = own_copy(dual), empty_like(x)
        _run(halves.ascend, x, rows(new, 3), rows(x), self.norm)
        _run(halves.pull, x, rows(force), rows(new, 3), self.geometry)
        return new, force

    def backward(self, grads: Pair, dual: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        """By the dual and x; `(B, rows)` by σ; by each pixel's weight; `(B, rows)` by μ."""
        by_dual, by_point, by_x, by_weight = map(empty_like, (dual, dual, x, x[:, :1]))
        by_mu, by_sigma = x.new_empty(2, len(x), rows(by_x).shape[2])
        results = rows(by_dual, 3), rows(by_point, 3), rows(by_weight), by_mu.numpy()
        cotangents, image = (rows(grads[0], 3), rows(grads[1])), rows(x)
        norm = *self.norm[:-1], None  # these read no path, but would be compiled anew for each
        _run(halves.ascend_backward, x, results, cotangents, rows(dual, 3), image, norm)
        _run(halves.pull_backward, x, (rows(by_x), by_sigma.numpy()), results[1], image, norm)
        return by_dual, by_x, by_sigma, by_weight, by_mu


class Descent:
    key = None

    def __init__(self, fit: Fit, x: Tensor, tau: Tensor, theta: Tensor, relaxation: float) -> None:
        self.numbers = layout.table(x, tau, theta, relaxation - 1, *fit.bounds)
        self.confidence = layout.broadcast_rows(fit.confidence, x)

    def forward(self, *images: Tensor) -> Pair:
        """From x, its extrapolation, the force and the target."""
        new = empty_like(images[0]), empty_like(images[0])
        arrays = *map(rows, images), self.confidence
        _run(halves.descend, images[0], tuple(map(rows, new)), arrays, self.numbers)
        return new

    def backward(self, grads: Pair, *images: Tensor) -> tuple[Tensor, ...]:
        """By those four, and `(B, rows)` by τ and by θ."""
        x, arrays = images[0], (*map(rows, images), self.confidence)
        results = [empty_like(x) for _ in images]
        by_steps = x.new_zeros(len(x), arrays[0].shape[2], 2)
        outputs, cotangents = tuple(map(rows, results)), tuple(map(rows, grads))
        _run(
            halves.descend_backward, x, outputs, by_steps.numpy(), cotangents, arrays, self.numbers
        )
        return (*results, *by_steps.unbind(2))


def _run(function: Callable[..., None], x: Tensor, *arguments: object) -> None:
    over_range(function, x[:, 0].numel() // x.shape[-1], 2 * x.numel(), *arguments)
