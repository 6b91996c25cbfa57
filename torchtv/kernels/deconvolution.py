"""The pointwise parts of an ADMM step of deblurring, between its transforms. All work in place."""

from torchtv.kernels.dual_rows import Array
from torchtv.kernels.runtime import inner_kernel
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
            y, trust = target[image, channel, row], confidence[at(confidence, image, channel, row)]
            for j in range(width):
                precision = trust[j] * trust[j]
                new = (p[j] + sigma * (z[j] - y[j])) * (precision / (precision + sigma))
                p[j] += relaxation * (new - p[j])


@inner_kernel
def descend(
    start: int, stop: int, spectra: tuple, forces: tuple, constants: tuple, overshoot: float
) -> None:
    """The primal step, on spectra whose rows hold real and imaginary parts in turn.

    `ahead[0]` is the extrapolated spectrum. With two `forces`, the second is the fit's dual, and
    `ahead[1]` is left blurred for the next step; with one, the fit's gradient is taken here.
    """
    spectrum, ahead = spectra
    transfer, back_projection, inverse_metric = constants
    _, channels, rows, width = spectrum.shape
    for index in range(start, stop):
        image, row = divmod(index, rows)
        for channel in range(channels):
            here = (image, channel, row)
            x, extrapolated, force = spectrum[here], ahead[0][here], forces[0][here]
            h, step = transfer[at(transfer, *here)], inverse_metric[at(inverse_metric, *here)]
            if len(forces) == 1:
                data = back_projection[here]
                for j in range(width):  # `transfer` is its squared modulus, twice over
                    base = x[j] + overshoot * (extrapolated[j] - x[j])
                    move = step[j] * (force[j] + h[j] * base - data[j])
                    x[j], extrapolated[j] = base - move, base - move - move
                continue
            _add_product(force, h, forces[-1][here], -1)
            blurred = ahead[-1][here]
            for j in range(width):
                base = x[j] + overshoot * (extrapolated[j] - x[j])
                move = step[j] * force[j]
                x[j], extrapolated[j], blurred[j] = base - move, base - move - move, 0
            _add_product(blurred, h, extrapolated, 1)


@inner_kernel
def _add_product(out: Array, a: Array, b: Array, sign: int) -> None:
    """out += a · b for complex rows, with `a` conjugated if `sign` is −1."""
    factor = out.dtype.type(sign)
    for j in range(len(out) // 2):
        real, imaginary = a[2 * j], factor * a[2 * j + 1]
        out[2 * j] += real * b[2 * j] - imaginary * b[2 * j + 1]
        out[2 * j + 1] += real * b[2 * j + 1] + imaginary * b[2 * j]
