"""Both halves of a step of grey denoising in a single pass: the most common call of all."""

import numpy as np

from torchtv.kernels.dual_rows import Array
from torchtv.kernels.runtime import inlined


@inlined
def grey_row(iterates: tuple, inputs: tuple, numbers: tuple, across: Array) -> None:
    """`dual_row`, then `primal_row`, for an inner row with unit spacing and no confidence.

    `inputs` is the next row of the extrapolated image, the last row's vertical dual, the target
    and the weight. `across` is a working row.
    """
    x, extrapolated, down, right = iterates
    below, above, target, weight = inputs
    tau, sigma, theta, slack, relaxation, lower, upper = numbers
    one, left = x.dtype.type(1), x.dtype.type(0)
    # Differences first, so that the long loop has no odd last pixel and no ragged end.
    for j in range(len(x) - 1):
        across[j] = extrapolated[j + 1] - extrapolated[j]
    across[len(x) - 1] = 0
    keep = one / (one + tau)
    for j in range(len(x)):
        here, inside = extrapolated[j], weight[j] + slack
        a, b = down[j] + sigma * (below[j] - here), right[j] + sigma * across[j]
        scale = weight[j] / np.sqrt(max(a * a + b * b, inside * inside))
        a = down[j] + relaxation * (scale * a - down[j])
        b = right[j] + relaxation * (scale * b - right[j])
        base = x[j] + (relaxation - one) * (here - x[j])
        new = target[j] + keep * (base - target[j] + tau * (a - above[j] + b - left))
        new = min(max(new, lower), upper)
        x[j], extrapolated[j], down[j], right[j], left = new, new + theta * (new - base), a, b, b
