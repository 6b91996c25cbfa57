"""The pointwise parts of an ADMM step of deblurring, between its transforms. All work in place.

`iterates` is the spectrum of x and its extrapolation, and `filters` the blur's transfer function
and the inverse metric.
"""

from torchtv.kernels.dual_rows import Array
from torchtv.kernels.runtime import inlined, inner_kernel
from torchtv.kernels.sweep import at


@inner_kernel
def ascend_fit(
    start: int, stop: int, dual: Array, blurred: Array, fit: tuple, numbers: Array
) -> None:
    """The dual step of a squared distance. `dual` and `blurred` cover the grid, and the target the
    window at `corner`. `numbers` is (B, 2) of σ and the relaxation."""
    target, confidence, (top, left) = fit
    _, channels, rows, width = target.shape
    for index in range(start, stop):
        image, row = divmod(index, rows)
        sigma, relaxation = numbers[image, 0], numbers[image, 1]
        for channel in range(channels):
            p, z = dual[image, channel, top + row, left:], blurred[image, channel, top + row, left:]
            y, conf = target[image, channel, row], confidence[at(confidence, image, channel, row)]
            for j in range(width):
                precision = conf[j] * conf[j]
                new = (p[j] + sigma * (z[j] - y[j])) * (precision / (precision + sigma))
                p[j] += relaxation * (new - p[j])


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
