"""Both halves of a step of grey denoising in a single pass: the most common call of all."""

import numpy as np

from torchtv.kernels.dual_rows import Array
from torchtv.kernels.runtime import inlined, inner_kernel


@inlined
def _pixel(
    iterates: tuple, inputs: tuple, numbers: tuple, j: int, across: float, left: float
) -> float:
    """Update pixel j, given its horizontal difference and its left neighbour's new dual."""
    x, extrapolated, down, right = iterates
    below, above, target, weight = inputs
    tau, sigma, theta, slack, relaxation, lower, upper = numbers
    one, here, inside = x.dtype.type(1), extrapolated[j], weight[j] + slack
    a, b = down[j] + sigma * (below[j] - here), right[j] + sigma * across
    scale = weight[j] / np.sqrt(max(a * a + b * b, inside * inside))
    a = down[j] + relaxation * (scale * a - down[j])
    b = right[j] + relaxation * (scale * b - right[j])
    base = x[j] + (relaxation - one) * (here - x[j])
    offset = base - target[j] + tau * (a - above[j] + b - left)
    new = min(max(target[j] + offset * (one / (one + tau)), lower), upper)
    x[j], extrapolated[j], down[j], right[j] = new, new + theta * (new - base), a, b
    return b


@inner_kernel
def grey_row(iterates: tuple, inputs: tuple, numbers: tuple) -> None:
    """`dual_row`, then `primal_row`, for an inner row with unit spacing and no confidence.

    `inputs` is the next row of the extrapolated image, the last row's vertical dual, the target
    and the weight.
    """
    extrapolated = iterates[1]
    left = zero = extrapolated.dtype.type(0)
    for j in range(len(extrapolated) - 1):
        left = _pixel(iterates, inputs, numbers, j, extrapolated[j + 1] - extrapolated[j], left)
    _pixel(iterates, inputs, numbers, len(extrapolated) - 1, zero, left)
