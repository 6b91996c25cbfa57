"""Chambolle-Pock steps for the total generalised variation of images.

The unknown and the duals are laid out as in `operators.second_order`. The dual half of a step reads
the row below, and the primal half the row above, so a step can follow the last one down the image
one row behind, while those rows are in cache. Each thread does so on a band that narrows by a row a
step, and the gaps between the bands are filled after.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchtv.kernels.primal_rows import primal_row
from torchtv.kernels.runtime import (
    in_parallel,
    inlined,
    inner_kernel,
    kernel,
    ranges,
    routine,
    thread_count,
)
from torchtv.kernels.sweep import at

Array = np.ndarray

_DEPTH = 8  # steps in one pass over memory


Penalties = tuple[Array, Array, tuple[np.floating, ...], tuple[Array | None, ...]]
"""The `(B, 1, H, W)` radii of p and of q; the two reciprocal spacings and the field's scale; and
the normals of two `TangentNorm`s, whose inverse curvatures then stand as the radii."""


class Arrays(NamedTuple):
    """A batch's state and problem. The dual half of a step needs only the first five."""

    extrapolated: Array  # (B, 3 C, H, W): the image, then each channel's field
    p: Array  # (B, C, 2, H, W): the dual of ∇u − w
    q: Array  # (B, C, 4, H, W): the dual of sym ∇w, and as symmetric
    penalties: Penalties
    steps: Array  # (B, 6): τ, σ of p, σ of q, θ, relaxation, the least slack
    x: Array
    fit: tuple[Array, Array, int, tuple[np.floating, ...]]  # target, confidence, kind, bounds


@inlined
def _first_order(j: int, right: int, rows: tuple, factors: tuple) -> None:
    """z = p + σ (∇u − w) at one pixel, and its squared length added to `lengths`."""
    z0, z1, lengths, p0, p1, u, u_below, w0, w1 = rows
    down, across, scale = factors
    a = p0[j] + down * (u_below[j] - u[j]) - scale * w0[j]
    b = p1[j] + across * (u[right] - u[j]) - scale * w1[j]
    z0[j], z1[j], lengths[j] = a, b, lengths[j] + a * a + b * b


@inlined
def _second_order(j: int, right: int, rows: tuple, factors: tuple) -> None:
    """z = q + σ sym ∇w at one pixel, and its squared length added to `lengths`."""
    z0, z1, z3, lengths, q0, q1, q3, w0, w0_below, w1, w1_below = rows
    down, across, half = factors
    a = q0[j] + down * (w0_below[j] - w0[j])
    b = q1[j] + half * (across * (w0[right] - w0[j]) + down * (w1_below[j] - w1[j]))
    c = q3[j] + across * (w1[right] - w1[j])
    z0[j], z1[j], z3[j], lengths[j] = a, b, c, lengths[j] + a * a + (b + b) * b + c * c


@routine
def _remove_normal(z: Array, normal: Array, row: int, along: Array) -> None:
    """Take from z its part along the normal."""
    channels, parts = normal.shape[:2]
    along[:] = 0
    for k in range(channels * parts):
        channel, part = divmod(k, parts)
        line, own = z[channel, 1 if part == 2 else part], normal[channel, part, row]
        for j in range(len(along)):
            along[j] += line[j] * own[j]
    for k in range(channels * parts):
        line, own = z[k // parts, k % parts], normal[k // parts, k % parts, row]
        for j in range(len(along)):
            line[j] -= along[j] * own[j]


@routine
def _project(
    dual: Array, where: tuple, z: Array, lengths: Array, ball: tuple, normals: Array | None
) -> None:
    """Move one row of `dual` towards the projection of `z`, whose squared lengths are given."""
    image, row = where
    radius, slack, relaxation, sigma = ball
    channels, parts = dual.shape[:2]
    if normals is None:
        for j in range(len(lengths)):
            inside = radius[j] + slack
            lengths[j] = radius[j] / np.sqrt(max(lengths[j], inside * inside))
    else:
        _remove_normal(z, normals[image], row, lengths)
        for j in range(len(lengths)):
            lengths[j] = z.dtype.type(1) / (z.dtype.type(1) + sigma * radius[j])
    for channel in range(channels):
        for part in range(parts):
            # A symmetric matrix's third entry is its second.
            old, new = dual[channel, part, row], z[channel, 1 if part == 2 else part]
            for j in range(len(lengths)):
                old[j] += relaxation * (lengths[j] * new[j] - old[j])


@routine
def _ascend(image: int, row: int, data: tuple, z: Array, lengths: Array) -> None:
    """The dual half of a step at one row."""
    extrapolated, ps, qs, (p_radius, q_radius, (down, across, scale), normals), steps = data[:5]
    _, p_sigma, q_sigma, _, relaxation, slack = steps[image]
    x, p, q = extrapolated[image], ps[image], qs[image]
    channels, _, height, width = p.shape
    below, last = min(row + 1, height - 1), width - 1

    lengths[:] = 0
    factors = (p_sigma * down, p_sigma * across, p_sigma * scale)
    for c in range(channels):
        u, w0, w1 = x[c], x[channels + 2 * c], x[channels + 2 * c + 1]
        duals = (z[c, 0], z[c, 1], lengths, p[c, 0, row], p[c, 1, row])
        first = (*duals, u[row], u[below], w0[row], w1[row])
        for j in range(last):
            _first_order(j, j + 1, first, factors)
        _first_order(last, last, first, factors)
    ball = p_radius[at(p_radius, image, 0, row)], slack, relaxation, p_sigma
    _project(p, (image, row), z, lengths, ball, normals[0])

    lengths[:] = 0
    factors = (q_sigma * scale * down, q_sigma * scale * across, x.dtype.type(0.5))
    for c in range(channels):
        w0, w1 = x[channels + 2 * c], x[channels + 2 * c + 1]
        entries = (z[c, 0], z[c, 1], z[c, 3], lengths, q[c, 0, row], q[c, 1, row], q[c, 3, row])
        second = (*entries, w0[row], w0[below], w1[row], w1[below])
        for j in range(last):
            _second_order(j, j + 1, second, factors)
        _second_order(last, last, second, factors)
    ball = q_radius[at(q_radius, image, 0, row)], slack, relaxation, q_sigma
    _project(q, (image, row), z, lengths, ball, normals[1])


@routine
def _gradient_adjoint(out: Array, field: Array, row: int, down: float, across: float) -> None:
    """out = ∇ᵀ field at one row. Unlike TV's dual, this field need not vanish where ∇ does."""
    zero, last = out.dtype.type(0), len(out) - 1
    above, here, along = field[0, max(row - 1, 0)], field[0, row], field[1, row]
    inflow, outflow = down if row > 0 else zero, down if row < field.shape[1] - 1 else zero
    out[0] = inflow * above[0] - outflow * here[0] - across * along[0]
    for j in range(last):
        vertical = inflow * above[j + 1] - outflow * here[j + 1]
        out[j + 1] = vertical + across * (along[j] - along[j + 1])
    out[last] += across * along[last]


@routine
def _descend(image: int, row: int, data: tuple, force: Array) -> None:
    """The primal half of a step at one row."""
    extrapolated, ps, qs, penalties, steps, xs, (target, confidence, fit, bounds) = data
    tau, _, _, theta, relaxation, _ = steps[image]
    down, across, scale = penalties[2]
    x, ahead, p, q = xs[image], extrapolated[image], ps[image], qs[image]
    channels, overshoot = len(p), relaxation - x.dtype.type(1)
    for c in range(channels):
        _gradient_adjoint(force, p[c], row, down, across)
        conf, numbers = confidence[at(confidence, image, c, row)], (tau, theta, overshoot, *bounds)
        primal_row(x[c, row], ahead[c, row], force, target[image, c, row], conf, fit, numbers)
        for axis in range(2):
            _gradient_adjoint(force, q[c, 2 * axis : 2 * axis + 2], row, down, across)
            plane, pull = channels + 2 * c + axis, p[c, axis, row]
            w, w_ahead = x[plane, row], ahead[plane, row]
            for j in range(len(w)):
                move = tau * scale * (pull[j] - force[j])
                w[j] += overshoot * (w_ahead[j] - w[j]) + move
                w_ahead[j] = w[j] + theta * move


@kernel
def _wavefront(start: int, stop: int, count: int, images: Array, data: tuple) -> None:
    """Take `count` steps on a band of the rows of `images`, which are laid end to end.

    With `start == stop`, fill the gap that two bands left there.
    """
    channels, parts, height, width = data[2].shape[1:]
    z, line = np.empty((channels, parts, width), data[0].dtype), np.empty(width, data[0].dtype)
    for front in range(start - count, stop + 2 * count):
        for step in range(count):
            index, left, right = front - step, start + step, stop - step - 1
            if start == stop:
                ascends, descends = right <= index < left, right <= index <= left
            else:
                ascends, descends = left <= index < right, left < index < right
            image, row = divmod(index, height)
            if ascends and 0 <= image < len(images):
                _ascend(images[image], row, data, z, line)
            if descends and 0 <= image < len(images):
                _descend(images[image], row, data, line)


def take_steps(arrays: Arrays, count: int, images: Array) -> None:
    """Take `count` steps in place on some `images`."""
    data, rows = tuple(arrays), len(images) * arrays.x.shape[2]
    for done in range(0, count, _DEPTH):
        depth = min(_DEPTH, count - done)
        threads = thread_count(len(images) * arrays.x[0].size * depth)
        # Bands are at least twice as tall as a pass is deep, so that gaps never meet. The outer
        # two reach past the rows, and so leave no gap at the ends.
        cuts = [start for start, _ in ranges(rows, min(threads, rows // (2 * depth)))[1:]]
        for regions in (pairwise([-depth, *cuts, rows + depth]), zip(cuts, cuts, strict=True)):
            in_parallel(_wavefront, [(*region, depth, images, data) for region in regions])


@kernel
def ascend(start: int, stop: int, data: tuple) -> None:
    """The dual half of a step alone, on a range of the batch's rows."""
    channels, parts, height, width = data[2].shape[1:]
    z, line = np.empty((channels, parts, width), data[0].dtype), np.empty(width, data[0].dtype)
    for index in range(start, stop):
        _ascend(index // height, index % height, data, z, line)


@inner_kernel
def pull(start: int, stop: int, out: Array, ps: Array, qs: Array, geometry: tuple) -> None:
    """out = the force of both duals on the image and its field."""
    (down, across, scale), (channels, _, height, _) = geometry, ps.shape[1:]
    for index in range(start, stop):
        image, row = divmod(index, height)
        for c in range(channels):
            _gradient_adjoint(out[image, c, row], ps[image, c], row, down, across)
            for axis in range(2):
                line, own = out[image, channels + 2 * c + axis, row], ps[image, c, axis, row]
                _gradient_adjoint(line, qs[image, c, 2 * axis : 2 * axis + 2], row, down, across)
                for j in range(len(line)):
                    line[j] = scale * (line[j] - own[j])
