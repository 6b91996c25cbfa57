"""The primal half of a TV step, one row at a time. Layouts are those of `dual_rows`."""

import numpy as np

from torchtv.kernels.dual_rows import Array, Geometry, row_stride
from torchtv.kernels.runtime import inlined, routine

# The data term. UNWEIGHTED is SQUARED with a confidence of one, which saves a division.
# LOADED is ½‖confidence · x‖² − ⟨target, x⟩, which pulls even where there is no confidence.
UNWEIGHTED, SQUARED, ABSOLUTE, POISSON, LOADED = range(5)


@routine
def gradient_adjoint(out: Array, field: Array, row: int, geometry: Geometry) -> None:
    """out = ∇ᵀ field at one row of one channel. The field is zero where the gradient is."""
    height, inverse_spacing = geometry
    ndim, _, width = field.shape
    along, factor = field[ndim - 1, row], inverse_spacing[ndim - 1]
    left = out.dtype.type(0)
    if ndim == 2 and row > 0:  # the commonest case, in a single pass
        here, above, down = field[0, row], field[0, row - 1], inverse_spacing[0]
        for j in range(width):
            out[j], left = factor * (left - along[j]) + down * (above[j] - here[j]), along[j]
        return
    for j in range(width):
        out[j], left = factor * (left - along[j]), along[j]
    for axis in range(ndim - 1):
        stride, factor = row_stride(axis, ndim, height), inverse_spacing[axis]
        here, behind = field[axis, row], field[axis, max(row - stride, 0)]
        inflow = factor if row >= stride else out.dtype.type(0)
        for j in range(width):
            out[j] += inflow * behind[j] - factor * here[j]


@routine
def _poisson_prox(point: float, target: float, reach: float) -> float:
    shifted, two = point - reach, type(point)(2)
    root = np.sqrt(shifted * shifted + two * two * reach * target)
    # Two forms of one root, each free of cancellation on its side.
    above, below = (shifted + root) / two, two * reach * target / (root - shifted)
    return target if reach == np.inf else above if shifted >= 0 else below


@routine
def _base(x: Array, extrapolated: Array, j: int, numbers: tuple) -> float:
    return x[j] + numbers[2] * (extrapolated[j] - x[j])


@routine
def _store(x: Array, extrapolated: Array, j: int, base: float, new: float, numbers: tuple) -> None:
    _, theta, _, lower, upper = numbers
    x[j] = new = min(max(new, lower), upper)
    extrapolated[j] = new + theta * (new - base)


@routine
def primal_row(
    x: Array,
    extrapolated: Array,
    force: Array,
    target: Array,
    confidence: Array,
    kind: int,
    numbers: tuple,
) -> None:
    """In place: relax, descend along `force`, take the prox within bounds, and extrapolate.

    `numbers` is (τ, θ, relaxation − 1, lower, upper). Each kind has its own loop, because the
    vectoriser would compute every branch of a shared one.
    """
    tau, one = numbers[0], x.dtype.type(1)
    if kind == UNWEIGHTED:
        keep = one / (one + tau)
        for j in range(len(x)):
            base = _base(x, extrapolated, j, numbers)
            new = target[j] + keep * (base - tau * force[j] - target[j])
            _store(x, extrapolated, j, base, new, numbers)
    elif kind == SQUARED:
        for j in range(len(x)):
            base = _base(x, extrapolated, j, numbers)
            offset = base - tau * force[j] - target[j]
            new = target[j] + offset / (one + tau * confidence[j] * confidence[j])
            _store(x, extrapolated, j, base, new, numbers)
    elif kind == LOADED:
        for j in range(len(x)):
            base = _base(x, extrapolated, j, numbers)
            point = base + tau * (target[j] - force[j])
            new = point / (one + tau * confidence[j] * confidence[j])
            _store(x, extrapolated, j, base, new, numbers)
    elif kind == ABSOLUTE:
        for j in range(len(x)):
            base = _base(x, extrapolated, j, numbers)
            point, reach = base - tau * force[j], tau * confidence[j]
            new = min(max(target[j], point - reach), point + reach)
            _store(x, extrapolated, j, base, new, numbers)
    else:
        for j in range(len(x)):
            base = _base(x, extrapolated, j, numbers)
            new = _poisson_prox(base - tau * force[j], target[j], tau * confidence[j])
            _store(x, extrapolated, j, base, new, numbers)


@inlined
def plane_primal_row(
    x: Array, extrapolated: Array, flows: tuple, data: tuple, numbers: tuple
) -> None:
    """`gradient_adjoint` and `primal_row` in a single pass, for a squared distance.

    It is for an image with unit spacing. `flows` is three rows of the dual.
    """
    target, confidence, kind = data
    down, above, right = flows
    tau, one, left = numbers[0], x.dtype.type(1), x.dtype.type(0)
    if kind == UNWEIGHTED:
        keep = one / (one + tau)
        for j in range(len(x)):
            base = _base(x, extrapolated, j, numbers)
            inflow, left = (down[j] - above[j]) + (right[j] - left), right[j]
            new = target[j] + keep * (base - target[j] + tau * inflow)
            _store(x, extrapolated, j, base, new, numbers)
    else:
        for j in range(len(x)):
            base = _base(x, extrapolated, j, numbers)
            inflow, left = (down[j] - above[j]) + (right[j] - left), right[j]
            offset = base - target[j] + tau * inflow
            new = target[j] + offset / (one + tau * confidence[j] * confidence[j])
            _store(x, extrapolated, j, base, new, numbers)


@routine
def primal_row_backward(
    inputs: tuple, grads: tuple, results: tuple, numbers: tuple
) -> tuple[float, float]:
    """Pull back through `primal_row` for a squared distance; return the gradients by τ and θ."""
    x, extrapolated, force, target, confidence = inputs
    by_new, by_new_extrapolated = grads
    by_x, by_extrapolated, by_force, by_target = results
    tau, theta, overshoot, lower, upper = numbers
    one, zero = x.dtype.type(1), x.dtype.type(0)
    by_tau = by_theta = zero
    for j in range(len(x)):
        base = _base(x, extrapolated, j, numbers)
        keep = one / (one + tau * confidence[j] * confidence[j])
        offset = (base - target[j]) - tau * force[j]
        new = target[j] + keep * offset
        grad = by_new[j] + (one + theta) * by_new_extrapolated[j]
        grad = grad if lower <= new <= upper else zero
        by_theta += by_new_extrapolated[j] * (min(max(new, lower), upper) - base)
        by_tau -= grad * keep * (force[j] + offset * (one - keep) / tau)
        by_base = keep * grad - theta * by_new_extrapolated[j]
        by_x[j], by_extrapolated[j] = (one - overshoot) * by_base, overshoot * by_base
        by_force[j], by_target[j] = -tau * keep * grad, (one - keep) * grad
    return by_tau, by_theta
