"""The pointwise parts of an ADMM step of deblurring, between its transforms. All work in place.

`iterates` is the spectrum of x and its extrapolation, and `filters` the blur's transfer function
and the inverse metric.
"""

import numpy as np

from torchtv.kernels.dual_rows import Array
from torchtv.kernels.primal_rows import ABSOLUTE, SQUARED
from torchtv.kernels.runtime import inlined, inner_kernel
from torchtv.kernels.sweep import at


@inner_kernel
def ascend_fit(
    start: int, stop: int, dual: Array, blurred: Array, fit: tuple, numbers: Array
) -> None:
    """The dual step of a distance. `dual` and `blurred` cover the grid, and the target those of
    its rows that `places` names, from `left` on. `numbers` is (B, 2) of σ and the relaxation."""
    target, confidence, places, left, kind = fit
    _, channels, rows, width = target.shape
    two, tiny = dual.dtype.type(2), np.finfo(dual.dtype).tiny
    for index in range(start, stop):
        image, row = divmod(index, rows)
        sigma, relaxation, place = numbers[image, 0], numbers[image, 1], places[row]
        for channel in range(channels):
            p, z = dual[image, channel, place, left:], blurred[image, channel, place, left:]
            y, conf = target[image, channel, row], confidence[at(confidence, image, channel, row)]
            if kind == SQUARED:
                for j in range(width):
                    precision = conf[j] * conf[j]
                    new = (p[j] + sigma * (z[j] - y[j])) * (precision / (precision + sigma))
                    p[j] += relaxation * (new - p[j])
            elif kind == ABSOLUTE:
                for j in range(width):
                    new = min(max(p[j] + sigma * (z[j] - y[j]), -conf[j]), conf[j])
                    p[j] += relaxation * (new - p[j])
            else:
                for j in range(width):
                    point, scaled, c = p[j] + sigma * z[j], sigma * y[j], conf[j]
                    root = np.sqrt((point - c) * (point - c) + two * two * c * scaled)
                    new = (point - scaled) * two * c / max(root + point + c, tiny)
                    p[j] += relaxation * (new - p[j])


@inner_kernel
def ascend_bounds(
    start: int, stop: int, dual: Array, force: Array, x: Array, numbers: Array
) -> None:
    """The dual step of the bounds, which is added to `force`. That and x may be padded.

    `numbers` is (B, 4): σ, the relaxation, and the lower and upper bound.
    """
    _, channels, rows, width = dual.shape
    for index in range(start, stop):
        image, row = divmod(index, rows)
        sigma, relaxation, lower, upper = numbers[image]
        for channel in range(channels):
            p, total, own = (
                dual[image, channel, row],
                force[image, channel, row],
                x[image, channel, row],
            )
            for j in range(width):
                point = p[j] + sigma * own[j]
                p[j] += relaxation * (point - min(max(point, sigma * lower), sigma * upper) - p[j])
                total[j] += p[j]


@inlined
def _scaled(z: complex, factor: float) -> complex:
    return complex(factor * z.real, factor * z.imag)


@inlined
def _lines(index: int, iterates: tuple, filters: tuple) -> tuple:
    """The place of a row, counted through images and channels, and that row of each array."""
    _, channels, rows, _ = iterates[0].shape
    here = (index // (channels * rows), index // rows % channels, index % rows)
    transfer, step = filters[0][at(filters[0], *here)], filters[1][at(filters[1], *here)]
    return here, iterates[0][here], iterates[1][here], transfer, step


@inner_kernel
def descend(
    start: int,
    stop: int,
    iterates: tuple,
    filters: tuple,
    forces: Array,
    data: Array,
    overshoot: float,
    split: bool | None,
) -> None:
    """The primal step. For a circular fit to `data`, the new misfit is left in `forces`.

    Unless `split` is None, `data` is the fit's dual, and the blurred extrapolation is left.
    """
    for index in range(start, stop):
        here, x, extrapolated, h, step = _lines(index, iterates, filters)
        force, y = forces[here], data[here]
        for j in range(len(x)):
            base = x[j] + _scaled(extrapolated[j] - x[j], overshoot)
            misfit = h[j] * base - y[j] if split is None else y[j]
            move = _scaled(force[j] + h[j].conjugate() * misfit, step[j])
            x[j], extrapolated[j] = base - move, base - move - move
            force[j] = misfit - h[j] * move if split is None else h[j] * (base - move - move)


@inner_kernel
def follow(
    start: int,
    stop: int,
    iterates: tuple,
    filters: tuple,
    changes: Array,
    data: Array,
    relaxation: float,
) -> None:
    """Amend that step for `changes` in the data."""
    for index in range(start, stop):
        here, x, extrapolated, h, step = _lines(index, iterates, filters)
        change, y = changes[here], data[here]
        for j in range(len(x)):
            move = _scaled(h[j].conjugate() * change[j], step[j])
            x[j] += move
            extrapolated[j] += move + move
            y[j] += _scaled(change[j], relaxation)
