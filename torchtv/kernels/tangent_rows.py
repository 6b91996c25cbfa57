"""The dual half of a step on a `TangentNorm`, row by row. Layouts are those of `dual_rows`."""

from torchtv.kernels.dual_rows import (
    LUMA_CHROMA,
    Array,
    Geometry,
    add_gradient,
    column_dots,
    differences,
    group_size,
    join_mean,
    place,
    relax_row,
    split_mean,
)
from torchtv.kernels.runtime import inlined, routine


@routine
def _prox(
    q: Array, normal: Array, inverse: Array, sigma: float, count: float, along: Array
) -> None:
    """q = (q − count ⟨n, q⟩ n) / (1 + σ inverse) in each column, which occurs `count` times."""
    column_dots(along, q, normal)
    for k in range(len(q)):
        line, own = q[k], normal[k]
        for j in range(len(line)):
            line[j] = (line[j] - count * along[j] * own[j]) / (q.dtype.type(1) + sigma * inverse[j])


@inlined
def tangent_row(
    arrays: tuple,
    image: int,
    row: int,
    kind: int,
    numbers: tuple,
    geometry: Geometry,
    plane: Array | None,
    general: Array | None,
) -> None:
    """As `dual_row`, with inverse curvatures for weights, and normals in `plane` or `general`."""
    (dual, x, inverses, scratch), (sigma, _, _, relaxation) = arrays, numbers
    (channels, ndim, rows, width), one = dual.shape, dual.dtype.type(1)
    if plane is not None:
        step_down = sigma * geometry[1][0]
        step_right = sigma * geometry[1][1]
        keep = one - relaxation
        for c in range(channels):
            down = dual[c, 0, row]
            right = dual[c, 1, row]
            here = x[c, row]
            below = x[c, min(row + 1, rows - 1)]
            n0 = plane[image, c, 0, row]
            n1 = plane[image, c, 1, row]
            inverse = inverses[place(inverses, c, row)]
            across = scratch[0]
            differences(across, here)
            for j in range(width):
                a, b = down[j] + step_down * (below[j] - here[j]), right[j] + step_right * across[j]
                along, scale = a * n0[j] + b * n1[j], relaxation / (one + sigma * inverse[j])
                down[j] = keep * down[j] + scale * (a - along * n0[j])
                right[j] = keep * right[j] + scale * (b - along * n1[j])
    if general is not None:
        size, group = channels * ndim, group_size(kind, channels, ndim)
        q = scratch[:size]
        normal = scratch[size : 2 * size]
        means = scratch[2 * size :]
        along = scratch[-1]
        for j in range(width):
            along[j] = sigma
        add_gradient(q, dual, x, row, along, geometry)
        for k in range(size):
            line, own = normal[k], general[image, k // ndim, k % ndim, row]
            for j in range(width):
                line[j] = own[j]
        if kind == LUMA_CHROMA:
            split_mean(q, means[:ndim])
            split_mean(normal, means[ndim : 2 * ndim])
            mean, mean_normal = means[:ndim], means[ndim : 2 * ndim]
            _prox(mean, mean_normal, inverses[0, row], sigma, one + one + one, along)
            _prox(q, normal, inverses[1, row], sigma, one, along)
            join_mean(q, means[:ndim])
        else:
            for k in range(0, size, group):
                inverse = inverses[place(inverses, k // ndim, row)]
                _prox(q[k : k + group], normal[k : k + group], inverse, sigma, one, along)
        relax_row(dual, q, row, relaxation)
