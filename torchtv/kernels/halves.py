"""Each half of a TV step over a whole batch, forward and backward.

Every kernel takes a range of the batch's rows, counted through the images. Outputs that hold a
sum for each row keep the result independent of how the rows are shared among threads.
"""

import numpy as np

from torchtv.kernels.dual_rows import (
    Array,
    Geometry,
    add_gradient,
    dual_row,
    dual_row_backward,
    is_channelwise,
)
from torchtv.kernels.primal_rows import SQUARED, gradient_adjoint, primal_row, primal_row_backward
from torchtv.kernels.runtime import inlined, inner_kernel, kernel, routine
from torchtv.kernels.sweep import at, scratch_rows
from torchtv.kernels.tangent_rows import tangent_row


@routine
def _copy(out: Array, values: Array) -> None:
    for j in range(len(out)):
        out[j] = values[j]


@kernel
def ascend(start: int, stop: int, dual: Array, x: Array, norm: tuple) -> None:
    """`dual_row`, in place, on an x that may be padded. `norm` is from `Norm.arguments`."""
    weight, kind, numbers, geometry, path = norm
    scratch = scratch_rows(dual)
    for index in range(start, stop):
        image, row = divmod(index, dual.shape[3])
        sigma, slack, mu, relaxation = numbers[image]
        radius, steps = weight[min(image, len(weight) - 1)], (sigma, slack, mu, relaxation)
        arrays = dual[image], x[image], radius, scratch
        dual_row(arrays, row, kind, steps, geometry, path[0], path[1], path[2], path[3])
        tangent_row(arrays, image, row, kind, steps, geometry, path[4], path[5])


@inner_kernel
def pull(start: int, stop: int, out: Array, field: Array, geometry: Geometry) -> None:
    """out = ∇ᵀ field; `out` may be padded."""
    for index in range(start, stop):
        image, row = divmod(index, field.shape[3])
        for channel in range(out.shape[1]):
            gradient_adjoint(out[image, channel, row], field[image, channel], row, geometry)


@inlined
def _grey_backward(
    results: tuple, point: Array, grad: Array, weight: Array, relaxation: float
) -> None:
    """The rest of a row of `ascend_backward` for a grey image, in a single pass."""
    by_down, by_right, by_a, by_b, by_weight = results
    one, zero = weight.dtype.type(1), weight.dtype.type(0)
    for j in range(len(weight)):
        a, b, on_a, on_b = point[0, j], point[1, j], grad[0, j], grad[1, j]
        outside = a * a + b * b > weight[j] * weight[j]
        inverse = one / np.sqrt(a * a + b * b) if outside else zero
        scale = relaxation * (weight[j] * inverse if outside else one if weight[j] > zero else zero)
        radial = (a * on_a + b * on_b) * inverse
        a, b = scale * (on_a - radial * inverse * a), scale * (on_b - radial * inverse * b)
        by_a[j], by_b[j], by_weight[j] = a, b, relaxation * radial
        by_down[j], by_right[j] = a + (one - relaxation) * on_a, b + (one - relaxation) * on_b


@kernel
def ascend_backward(
    start: int, stop: int, results: tuple, grads: tuple, dual: Array, x: Array, norm: tuple
) -> None:
    """Pull back through `ascend` and then `pull`, as far as the point q = dual + σ ∇x."""
    by_dual, by_point, by_weight, by_mu = results
    by_new, by_pulled = grads
    weight, kind, numbers, geometry, _ = norm
    channels, ndim, rows, width = dual.shape[1:]
    size, one, zero = channels * ndim, x.dtype.type(1), x.dtype.type(0)
    scratch, spare = scratch_rows(dual), scratch_rows(dual)
    point, grad = scratch[:size], scratch[size : 2 * size]
    for index in range(start, stop):
        image, row = divmod(index, rows)
        sigma, _, mu, relaxation = numbers[image]
        for j in range(width):
            scratch[-1, j], scratch[-2, j] = sigma, one
        add_gradient(point, dual[image], x[image], row, scratch[-1], geometry)
        add_gradient(grad, by_new[image], by_pulled[image], row, scratch[-2], geometry)
        radius, by_radius = weight[at(weight, image, 0, row)], by_weight[image, 0, row]
        if channels == 1 and ndim == 2 and is_channelwise(kind, channels):
            down, right = (image, 0, 0, row), (image, 0, 1, row)
            lines = by_dual[down], by_dual[right], by_point[down], by_point[right], by_radius
            _grey_backward(lines, point, grad, radius, relaxation)
            continue
        for k in range(size):
            direct, line = by_dual[image, k // ndim, k % ndim, row], grad[k]
            for j in range(width):
                direct[j] = (one - relaxation) * line[j]
                line[j] *= relaxation
        for j in range(width):
            by_radius[j] = zero
        by_mu[image, row] = dual_row_backward(grad, point, ndim, radius, kind, mu, by_radius, spare)
        for k in range(size):
            where = (image, k // ndim, k % ndim, row)
            total, own, line = by_dual[where], by_point[where], grad[k]
            for j in range(width):
                total[j] += line[j]
                own[j] = line[j]


@inner_kernel
def pull_backward(
    start: int, stop: int, results: tuple, by_point: Array, x: Array, norm: tuple
) -> None:
    """Finish `ascend_backward`: from the point to x and to σ."""
    by_x, by_sigma = results
    for index in range(start, stop):
        image, row = divmod(index, x.shape[2])
        sigma, total = norm[2][image, 0], x.dtype.type(0)
        for channel in range(x.shape[1]):
            out, values = by_x[image, channel, row], x[image, channel, row]
            gradient_adjoint(out, by_point[image, channel], row, norm[3])
            for j in range(len(out)):
                total += out[j] * values[j]
                out[j] *= sigma
        by_sigma[image, row] = total


@inner_kernel
def descend(start: int, stop: int, results: tuple, inputs: tuple, numbers: Array) -> None:
    """(x, extrapolated) after `primal_row` with a squared distance. `numbers` is (B, 5)."""
    x, extrapolated, force, target, confidence = inputs
    for index in range(start, stop):
        image, row = divmod(index, x.shape[2])
        tau, theta, overshoot, lower, upper = numbers[image]
        for channel in range(x.shape[1]):
            here = (image, channel, row)
            new, new_extrapolated = results[0][here], results[1][here]
            _copy(new, x[here])
            _copy(new_extrapolated, extrapolated[here])
            conf, steps = confidence[at(confidence, *here)], (tau, theta, overshoot, lower, upper)
            primal_row(new, new_extrapolated, force[here], target[here], conf, SQUARED, steps)


@inner_kernel
def descend_backward(
    start: int,
    stop: int,
    results: tuple,
    by_steps: Array,
    grads: tuple,
    inputs: tuple,
    numbers: Array,
) -> None:
    """Pull back through `descend`. `by_steps`, (B, rows, 2) and zero at first, is by τ and θ."""
    x, extrapolated, force, target, confidence = inputs
    for index in range(start, stop):
        image, row = divmod(index, x.shape[2])
        tau, theta, overshoot, lower, upper = numbers[image]
        for channel in range(x.shape[1]):
            here = (image, channel, row)
            conf = confidence[at(confidence, *here)]
            by_tau, by_theta = primal_row_backward(
                (x[here], extrapolated[here], force[here], target[here], conf),
                (grads[0][here], grads[1][here]),
                (results[0][here], results[1][here], results[2][here], results[3][here]),
                (tau, theta, overshoot, lower, upper),
            )
            by_steps[image, row, 0] += by_tau
            by_steps[image, row, 1] += by_theta
