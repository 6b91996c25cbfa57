"""The dual half of a TV step, one row at a time, and its backward.

An image is `(C, rows, W)`, with the slices of a volume laid end to end, and its dual is
`(C, ndim, rows, W)`. `geometry` is (slice height, the reciprocal spacings). Each loop is short and
runs along a row that is in cache, so that it vectorises.
"""

from typing import cast

import numpy as np

from torchtv.kernels.runtime import inlined, routine

Array = np.ndarray
Geometry = tuple[int, Array]
Path = tuple[bool | None, bool | None, bool | None, bool | None, Array | None, Array | None]

# Which differences share one Euclidean norm; QUADRATIC has no norm and no ball, and NUCLEAR is
# for images.
COUPLED, CHANNELWISE, SEPARATE, LUMA_CHROMA, QUADRATIC, NUCLEAR = range(6)


@routine
def row_stride(axis: int, ndim: int, height: int) -> int:
    """How many rows apart neighbours are, on an axis that is not the last."""
    return 1 if axis == ndim - 2 else height


@routine
def add_gradient(
    out: Array, field: Array, image: Array, row: int, step: Array, geometry: Geometry
) -> None:
    """out = field + step · ∇image at one row, as `(C · ndim, W)`, with a step for each pixel."""
    height, inverse_spacing = geometry
    channels, ndim, rows, width = field.shape
    for channel in range(channels):
        here = image[channel, row]
        for axis in range(ndim):
            q, p = out[channel * ndim + axis], field[channel, axis, row]
            factor = inverse_spacing[axis]
            if axis == ndim - 1:
                for j in range(width - 1):
                    q[j] = p[j] + step[j] * factor * (here[j + 1] - here[j])
                q[width - 1] = p[width - 1]
                continue
            stride = row_stride(axis, ndim, height)
            at_end = row + stride >= rows or (axis == ndim - 2 and (row + 1) % height == 0)
            ahead = here if at_end else image[channel, row + stride]
            for j in range(width):
                q[j] = p[j] + step[j] * factor * (ahead[j] - here[j])


@routine
def column_dots(out: Array, a: Array, b: Array) -> None:
    for j in range(len(out)):
        out[j] = a[0, j] * b[0, j]
    for k in range(1, len(a)):
        left, right = a[k], b[k]
        for j in range(len(out)):
            out[j] += left[j] * right[j]


@inlined
def _shrinkage(squared_length: float, radius: float, slack: float) -> float:
    return radius / np.sqrt(max(squared_length, (radius + slack) * (radius + slack)))


@routine
def _project(q: Array, weight: Array, factor: float, slack: float, scale: Array) -> None:
    """Scale each column of `q` by r / max(r + slack, |q|), with r = factor · weight."""
    column_dots(scale, q, q)
    for j in range(len(scale)):
        scale[j] = _shrinkage(scale[j], factor * weight[j], slack)
    for k in range(len(q)):
        line = q[k]
        for j in range(len(scale)):
            line[j] *= scale[j]


@routine
def split_mean(q: Array, mean: Array) -> None:
    """Move the mean of three channels out of `q`."""
    ndim, third = len(mean), q.dtype.type(1 / 3)
    for axis in range(ndim):
        red, green, blue, out = q[axis], q[ndim + axis], q[2 * ndim + axis], mean[axis]
        for j in range(len(out)):
            out[j] = third * (red[j] + green[j] + blue[j])
            red[j] -= out[j]
            green[j] -= out[j]
            blue[j] -= out[j]


@routine
def join_mean(q: Array, mean: Array) -> None:
    for k in range(len(q)):
        line, part = q[k], mean[k % len(mean)]
        for j in range(len(line)):
            line[j] += part[j]


@routine
def is_channelwise(kind: int, channels: int) -> bool:
    """Whether each channel's differences, and no others, share a norm."""
    return kind == CHANNELWISE or (kind == COUPLED and channels == 1)


@routine
def group_size(kind: int, channels: int, ndim: int) -> int:
    return 1 if kind == SEPARATE else ndim if kind == CHANNELWISE else channels * ndim


@inlined
def differences(out: Array, line: Array) -> None:
    """Along a row. Taken first, they leave the long loops with no odd last pixel."""
    for j in range(len(out) - 1):
        out[j] = line[j + 1] - line[j]
    out[len(out) - 1] = 0


@inlined
def _plane_row(
    dual: Array, image: Array, row: int, weight: Array, steps: tuple, across: Array
) -> None:
    """`dual_row` for one channel of an image, in a single pass."""
    step_down, step_right, slack, relaxation = steps
    down, right, keep = dual[0, row], dual[1, row], type(slack)(1) - relaxation
    here, below = image[row], image[min(row + 1, dual.shape[1] - 1)]
    differences(across, here)
    for j in range(len(down)):
        a, b = down[j] + step_down * (below[j] - here[j]), right[j] + step_right * across[j]
        scale = relaxation * _shrinkage(a * a + b * b, weight[j], slack)
        down[j], right[j] = keep * down[j] + scale * a, keep * right[j] + scale * b


@inlined
def _volume_row(
    dual: Array,
    image: Array,
    row: int,
    weight: Array,
    numbers: tuple,
    geometry: Geometry,
    across: Array,
) -> None:
    """`dual_row` for one channel of a volume, in a single pass."""
    (sigma, slack, _, relaxation), (height, inverse_spacing) = numbers, geometry
    step_in, step_down = sigma * inverse_spacing[0], sigma * inverse_spacing[1]
    step_right, keep = sigma * inverse_spacing[2], type(slack)(1) - relaxation
    inward, down, right, here = dual[0, row], dual[1, row], dual[2, row], image[row]
    behind = image[row + height if row + height < dual.shape[1] else row]
    below = image[row + 1 if (row + 1) % height else row]
    differences(across, here)
    for j in range(len(down)):
        a, b = down[j] + step_down * (below[j] - here[j]), right[j] + step_right * across[j]
        c = inward[j] + step_in * (behind[j] - here[j])
        scale = relaxation * _shrinkage(a * a + b * b + c * c, weight[j], slack)
        down[j], right[j] = keep * down[j] + scale * a, keep * right[j] + scale * b
        inward[j] = keep * inward[j] + scale * c


@inlined
def _colour_row(
    dual: Array, image: Array, row: int, weight: Array, steps: tuple, across: Array
) -> None:
    """`dual_row` for three channels in a single pass. A `share` of 1/3 splits off their mean."""
    sigma, slack, share, mu, relaxation = steps
    width, below = len(weight), min(row + 1, dual.shape[2] - 1)
    for channel in range(3):
        differences(across[channel], image[channel, row])
    down0, down1, down2 = dual[0, 0, row], dual[1, 0, row], dual[2, 0, row]
    right0, right1, right2 = dual[0, 1, row], dual[1, 1, row], dual[2, 1, row]
    keep = type(sigma)(1) - relaxation
    for j in range(width):
        a0 = down0[j] + sigma * (image[0, below, j] - image[0, row, j])
        a1 = down1[j] + sigma * (image[1, below, j] - image[1, row, j])
        a2 = down2[j] + sigma * (image[2, below, j] - image[2, row, j])
        b0 = right0[j] + sigma * across[0, j]
        b1 = right1[j] + sigma * across[1, j]
        b2 = right2[j] + sigma * across[2, j]
        a, b = share * (a0 + a1 + a2), share * (b0 + b1 + b2)
        a0, a1, a2, b0, b1, b2 = a0 - a, a1 - a, a2 - a, b0 - b, b1 - b, b2 - b
        squares = a0 * a0 + a1 * a1 + a2 * a2 + b0 * b0 + b1 * b1 + b2 * b2
        luma = relaxation * _shrinkage(a * a + b * b, share * weight[j], slack)
        chroma = relaxation * _shrinkage(squares, mu * weight[j], slack)
        down0[j] = keep * down0[j] + luma * a + chroma * a0
        down1[j] = keep * down1[j] + luma * a + chroma * a1
        down2[j] = keep * down2[j] + luma * a + chroma * a2
        right0[j] = keep * right0[j] + luma * b + chroma * b0
        right1[j] = keep * right1[j] + luma * b + chroma * b1
        right2[j] = keep * right2[j] + luma * b + chroma * b2


@inlined
def place(weights: Array, channel: int, row: int) -> tuple[int, int]:
    """The index of one row of a `(C, rows, W)` map that has length one where it is constant."""
    return min(channel, len(weights) - 1), min(row, weights.shape[1] - 1)


@routine
def _clip_singular_values(q: Array, weight: Array, slack: float, spare: Array) -> None:
    """`NuclearNorm.conjugate_prox` for two axes: each matrix times a function of its Gram."""
    a, b, c = spare[0], spare[1], spare[2]
    one, two = q.dtype.type(1), q.dtype.type(2)
    for j in range(len(a)):
        a[j] = b[j] = c[j] = 0
    for k in range(0, len(q), 2):
        left, right = q[k], q[k + 1]
        for j in range(len(a)):
            a[j] = a[j] + left[j] * left[j]
            b[j] = b[j] + left[j] * right[j]
            c[j] = c[j] + right[j] * right[j]
    for j in range(len(a)):
        trace, radius = a[j] + c[j] + slack * slack, weight[j] + slack
        half, cross, floor = (a[j] - c[j]) / (two * trace), b[j] / trace, radius * radius
        spread = np.sqrt(half * half + cross * cross)
        high = weight[j] / np.sqrt(max(trace * (one / two + spread), floor))
        low = weight[j] / np.sqrt(max(trace * (one / two - spread), floor))
        mean, slope = (high + low) / two, (high - low) / (two * max(spread, slack))
        a[j], b[j], c[j] = mean + slope * half, slope * cross, mean - slope * half
    for k in range(0, len(q), 2):
        left, right = q[k], q[k + 1]
        for j in range(len(a)):
            left[j], right[j] = left[j] * a[j] + right[j] * b[j], left[j] * b[j] + right[j] * c[j]


@routine
def project_row(
    scratch: Array, shape: tuple[int, int], weights: Array, row: int, kind: int, numbers: tuple
) -> None:
    """In place, the prox of the conjugate at the first C · ndim rows of `scratch`."""
    (channels, ndim), (_, slack, mu, _) = shape, numbers
    size, weight = channels * ndim, weights[place(weights, 0, row)]
    q, mean, scale = scratch[:size], scratch[size : size + ndim], scratch[size + ndim]
    if kind == LUMA_CHROMA:
        split_mean(q, mean)
        _project(mean, weight, q.dtype.type(1 / 3), slack, scale)
        _project(q, weight, mu, slack, scale)
        join_mean(q, mean)
    elif kind == NUCLEAR:
        _clip_singular_values(q, weight, slack, scratch[size:])
    elif kind == QUADRATIC:
        for k in range(size):
            line, weight = q[k], weights[place(weights, k // ndim, row)]
            for j in range(len(weight)):
                line[j] *= weight[j] / (weight[j] + slack)
    else:
        group = group_size(kind, channels, ndim)
        for k in range(0, size, group):
            weight = weights[place(weights, k // ndim, row)]
            _project(q[k : k + group], weight, q.dtype.type(1), slack, scale)


@routine
def relax_row(dual: Array, new: Array, row: int, relaxation: float) -> None:
    channels, ndim, _, width = dual.shape
    for k in range(channels * ndim):
        p, line = dual[k // ndim, k % ndim, row], new[k]
        for j in range(width):
            p[j] += relaxation * (line[j] - p[j])


def path_for(kind: int, channels: int, inverse_spacing: Array, normals: Array | None) -> Path:
    """Which of the loops of `dual_row` serves. Numba compiles none that is marked None."""
    ndim = len(inverse_spacing)
    is_apart = kind == CHANNELWISE or (kind == COUPLED and channels == 1)
    path: list[bool | Array | None] = [None] * 6
    is_square = ndim == 2 and inverse_spacing[0] == inverse_spacing[1]
    if normals is not None:
        path[4 if is_apart and ndim == 2 else 5] = normals
    elif is_apart and ndim > 1:
        path[ndim - 2] = True
    else:
        path[2 if channels == 3 and is_square and kind in (COUPLED, LUMA_CHROMA) else 3] = True
    return cast(Path, tuple(path))


@inlined
def dual_row(
    arrays: tuple,
    row: int,
    kind: int,
    numbers: tuple,
    geometry: Geometry,
    plane: bool | None,
    volume: bool | None,
    colour: bool | None,
    general: bool | None,
) -> None:
    """In place, p += relaxation · (prox of the conjugate at p + σ ∇image − p).

    `slack` is σ δ for Huber's function and σ for the quadratic, and never quite zero.
    """
    (dual, image, weights, scratch), (sigma, slack, mu, relaxation) = arrays, numbers
    channels, ndim, _, width = dual.shape
    if plane is not None:
        steps = (sigma * geometry[1][0], sigma * geometry[1][1], slack, relaxation)
        for c in range(channels):
            _plane_row(dual[c], image[c], row, weights[place(weights, c, row)], steps, scratch[0])
    if volume is not None:
        for c in range(channels):
            weight = weights[place(weights, c, row)]
            _volume_row(dual[c], image[c], row, weight, numbers, geometry, scratch[0])
    if colour is not None:
        one, third = dual.dtype.type(1), dual.dtype.type(1 / 3)
        share, factor = (third, mu) if kind == LUMA_CHROMA else (one - one, one)
        shares = (sigma * geometry[1][0], slack, share, factor, relaxation)
        _colour_row(dual, image, row, weights[place(weights, 0, row)], shares, scratch)
    if general is not None:
        for j in range(width):
            scratch[-1, j] = sigma
        add_gradient(scratch, dual, image, row, scratch[-1], geometry)
        project_row(scratch, (channels, ndim), weights, row, kind, numbers)
        relax_row(dual, scratch, row, relaxation)


@routine
def _project_backward(
    grad: Array, q: Array, weight: Array, factor: float, by_weight: Array, spare: Array
) -> float:
    """Pull `grad` back through `_project` with no slack; return the gradient by `factor`."""
    scale, radial = spare[0], spare[1]
    zero, one = q.dtype.type(0), q.dtype.type(1)
    column_dots(scale, q, q)
    column_dots(radial, q, grad)
    by_factor = zero
    for j in range(len(scale)):
        radius = factor * weight[j]
        outside = scale[j] > radius * radius
        inverse_norm = one / np.sqrt(scale[j]) if outside else zero
        by_radius = radial[j] * inverse_norm
        by_weight[j] += factor * by_radius
        by_factor += weight[j] * by_radius
        radial[j] = by_radius * inverse_norm
        scale[j] = radius * inverse_norm if outside else (one if radius > zero else zero)
    for k in range(len(q)):
        line, direction = grad[k], q[k]
        for j in range(len(scale)):
            line[j] = scale[j] * (line[j] - radial[j] * direction[j])
    return by_factor


@routine
def dual_row_backward(
    grad: Array,
    q: Array,
    ndim: int,
    weight: Array,
    kind: int,
    mu: float,
    by_weight: Array,
    spare: Array,
) -> float:
    """Pull `grad` back through the projection of `q`, in place; return the gradient by `mu`."""
    if kind == LUMA_CHROMA:
        mean, mean_grad, rest = spare[:ndim], spare[ndim : 2 * ndim], spare[2 * ndim :]
        split_mean(q, mean)
        split_mean(grad, mean_grad)
        # Projecting the sum on the whole weight is the same map, and counts all three channels.
        for axis in range(ndim):
            for j in range(len(weight)):
                mean[axis, j] *= q.dtype.type(3)
        _project_backward(mean_grad, mean, weight, q.dtype.type(1), by_weight, rest)
        by_mu = _project_backward(grad, q, weight, mu, by_weight, rest)
        join_mean(grad, mean_grad)
        return by_mu
    group = group_size(kind, len(q) // ndim, ndim)
    for k in range(0, len(q), group):
        part = slice(k, k + group)
        _project_backward(grad[part], q[part], weight, q.dtype.type(1), by_weight, spare)
    return q.dtype.type(0)
