"""The work between the transforms of an ADMM step of deblurring, in place.

A spectrum is a row of (real, imaginary) pairs for each channel of each image. A filter has the
strides (image, channel), each 0 where it is shared.
"""

from typing import TypeAlias

import triton
import triton.language as tl

Value: TypeAlias = tl.tensor
Pair: TypeAlias = tl.tuple


@triton.jit
def _span(count: Value, channels: Value, BLOCK: tl.constexpr) -> tl.tuple:
    """This program's image, channel and entries, their places in a whole array, and the live."""
    blocks = tl.cdiv(count, BLOCK)
    plane = (tl.program_id(0) // blocks).to(tl.int64)
    entry = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    return plane // channels, plane % channels, entry, plane * count + entry, entry < count


@triton.jit
def _load(array: Value, place: Value, live: Value) -> Pair:
    return tl.split(
        tl.load(array + 2 * place[:, None] + tl.arange(0, 2)[None, :], live[:, None], 0.0)
    )


@triton.jit
def _store(array: Value, place: Value, live: Value, real: Value, imaginary: Value) -> None:
    tl.store(
        array + 2 * place[:, None] + tl.arange(0, 2)[None, :],
        tl.join(real, imaginary),
        live[:, None],
    )


@triton.jit
def descend(
    x: Value,
    ahead: Value,
    force: Value,
    data: Value,
    transfer: Value,
    metric: Value,
    count: Value,
    channels: Value,
    transfer_strides: Pair,
    metric_strides: Pair,
    overshoot: Value,
    SPLIT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The primal step. For a circular fit to `data`, the new misfit is left in `force`.

    With SPLIT, `data` is the fit's dual variable, and the blurred extrapolation is left.
    """
    image, channel, entry, place, live = _span(count, channels, BLOCK)
    hr, hi = _load(
        transfer, image * transfer_strides[0] + channel * transfer_strides[1] + entry, live
    )
    step = tl.load(
        metric + image * metric_strides[0] + channel * metric_strides[1] + entry, live, 0.0
    )
    xr, xi = _load(x, place, live)
    ar, ai = _load(ahead, place, live)
    fr, fi = _load(force, place, live)
    mr, mi = _load(data, place, live)
    xr, xi = xr + overshoot * (ar - xr), xi + overshoot * (ai - xi)
    if not SPLIT:
        mr, mi = hr * xr - hi * xi - mr, hr * xi + hi * xr - mi
    dr, di = step * (fr + hr * mr + hi * mi), step * (fi + hr * mi - hi * mr)
    ar, ai = xr - 2 * dr, xi - 2 * di
    _store(x, place, live, xr - dr, xi - di)
    _store(ahead, place, live, ar, ai)
    if SPLIT:
        _store(force, place, live, hr * ar - hi * ai, hr * ai + hi * ar)
    else:
        _store(force, place, live, mr - hr * dr + hi * di, mi - hr * di - hi * dr)


@triton.jit
def follow(
    x: Value,
    ahead: Value,
    change: Value,
    data: Value,
    transfer: Value,
    metric: Value,
    count: Value,
    channels: Value,
    transfer_strides: Pair,
    metric_strides: Pair,
    relaxation: Value,
    BLOCK: tl.constexpr,
) -> None:
    """Amend a circular step for a `change` in the data."""
    image, channel, entry, place, live = _span(count, channels, BLOCK)
    hr, hi = _load(
        transfer, image * transfer_strides[0] + channel * transfer_strides[1] + entry, live
    )
    step = tl.load(
        metric + image * metric_strides[0] + channel * metric_strides[1] + entry, live, 0.0
    )
    cr, ci = _load(change, place, live)
    dr, di = step * (hr * cr + hi * ci), step * (hr * ci - hi * cr)
    xr, xi = _load(x, place, live)
    _store(x, place, live, xr + dr, xi + di)
    xr, xi = _load(ahead, place, live)
    _store(ahead, place, live, xr + 2 * dr, xi + 2 * di)
    xr, xi = _load(data, place, live)
    _store(data, place, live, xr + relaxation * cr, xi + relaxation * ci)


@triton.jit
def ascend_fit(
    dual: Value,
    blurred: Value,
    target: Value,
    confidence: Value,
    sigma: Value,
    size: Pair,
    channels: Value,
    frame: Pair,
    corner: Pair,
    strides: Pair,
    relaxation: Value,
    BLOCK: tl.constexpr,
) -> None:
    """The dual step of a squared distance, whose target is a window at `corner` of the frame."""
    image, channel, pixel, own, live = _span(size[0] * size[1], channels, BLOCK)
    row = (image * channels + channel) * frame[0] + corner[0] + pixel // size[1]
    place = row * frame[1] + corner[1] + pixel % size[1]
    conf = tl.load(
        confidence + image * strides[0] + channel * strides[1] + pixel * strides[2], live, 0.0
    )
    step, old = tl.load(sigma + image), tl.load(dual + place, live, 0.0)
    misfit = tl.load(blurred + place, live, 0.0) - tl.load(target + own, live, 0.0)
    new = (old + step * misfit) * (conf * conf / (conf * conf + step))
    tl.store(dual + place, old + relaxation * (new - old), live)
