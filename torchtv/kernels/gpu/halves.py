"""The dual and the primal half of a TV step, forward and backward.

A program takes BLOCK pixels of one image, as a tile of (channels, axes, pixels). `sides` is the
depth, height and width; `steps` the inverse spacings, the last axis last. An image may lie in a
larger `frame` of (rows, columns). A map has the strides (image, channel, pixel), each of them 0
where it is constant. Sums are left for each program, so that no result depends on their order.
"""

from typing import TypeAlias

import triton
import triton.language as tl

COUPLED, CHANNELWISE, SEPARATE, LUMA_CHROMA = map(tl.constexpr, range(4))
_TINY = tl.constexpr(1.1754944e-38)

Value: TypeAlias = tl.tensor
Three: TypeAlias = tl.tuple


@triton.jit
def _tile(
    sides: Three, C: tl.constexpr, CP: tl.constexpr, AP: tl.constexpr, BLOCK: tl.constexpr
) -> tl.tuple:
    """This program's image, and its tile's channels, axes and pixels, with the live ones."""
    count = sides[0] * sides[1] * sides[2]
    blocks = tl.cdiv(count, BLOCK)
    image = (tl.program_id(0) // blocks).to(tl.int64)
    pixel = (tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK))[None, None, :]
    channel, axis = tl.arange(0, CP)[:, None, None], tl.arange(0, AP)[None, :, None]
    return image, channel, axis, pixel, (channel < C) & (pixel < count)


@triton.jit
def _along(axis: Value, NDIM: tl.constexpr, slices: Value, rows: Value, columns: Value) -> Value:
    return tl.where(axis == NDIM - 1, columns, tl.where(axis == NDIM - 2, rows, slices))


@triton.jit
def _place(plane: Value, pixel: Value, sides: Three, frame: Three) -> Value:
    """Where a pixel of this channel of this image lies in a padded array."""
    line = pixel // sides[2]
    row = (plane * sides[0] + line // sides[1]) * frame[0] + line % sides[1]
    return row * frame[1] + pixel % sides[2]


@triton.jit
def _position(axis: Value, pixel: Value, sides: Three, NDIM: tl.constexpr) -> tl.tuple:
    """Along each axis: whether a pixel has one before it, and one after it."""
    line = pixel // sides[2]
    at = _along(axis, NDIM, line // sides[1], line % sides[1], pixel % sides[2])
    return at > 0, at < _along(axis, NDIM, sides[0], sides[1], sides[2]) - 1


@triton.jit
def _gradient(
    x: Value,
    plane: Value,
    axis: Value,
    pixel: Value,
    live: Value,
    sides: Three,
    frame: Three,
    steps: Three,
    NDIM: tl.constexpr,
) -> Value:
    here = x + _place(plane, pixel, sides, frame)
    inner = live & (axis < NDIM) & _position(axis, pixel, sides, NDIM)[1]
    ahead = tl.load(here + _along(axis, NDIM, frame[0] * frame[1], frame[1], 1), inner, 0.0)
    change = tl.where(inner, ahead - tl.load(here, live, 0.0), 0.0)
    return change * _along(axis, NDIM, steps[0], steps[1], steps[2])


@triton.jit
def _pulled(
    field: Value,
    plane: Value,
    axis: Value,
    pixel: Value,
    live: Value,
    sides: Three,
    steps: Three,
    NDIM: tl.constexpr,
) -> Value:
    """∇ᵀ field."""
    here = field + (plane * NDIM + axis) * (sides[0] * sides[1] * sides[2]) + pixel
    has_before, has_after = _position(axis, pixel, sides, NDIM)
    used = live & (axis < NDIM)
    before = tl.load(
        here - _along(axis, NDIM, sides[1] * sides[2], sides[2], 1), used & has_before, 0.0
    )
    flow = before - tl.load(here, used & has_after, 0.0)
    return tl.sum(flow * _along(axis, NDIM, steps[0], steps[1], steps[2]), 1, keep_dims=True)


@triton.jit
def _mapped(
    values: Value, strides: Three, image: Value, channel: Value, pixel: Value, live: Value
) -> Value:
    place = image * strides[0] + channel.to(tl.int64) * strides[1] + pixel * strides[2]
    return tl.load(values + place, live, 0.0)


@triton.jit
def _grouped(values: Value, KIND: tl.constexpr) -> Value:
    """The sum over each group that shares a length."""
    if KIND != SEPARATE:
        values = tl.sum(values, 1, keep_dims=True)
    if KIND == COUPLED:
        values = tl.sum(values, 0, keep_dims=True)
    return values


@triton.jit
def _shrunk(q: Value, radius: Value, slack: Value, KIND: tl.constexpr) -> Value:
    length = tl.sqrt(tl.maximum(_grouped(q * q, KIND), _TINY))
    return q * (radius / tl.maximum(length, radius + slack))


@triton.jit
def _shrunk_backward(q: Value, by_new: Value, radius: Value, KIND: tl.constexpr) -> tl.tuple:
    """The gradient by q, and each entry's part of that by the radius."""
    length = tl.sqrt(tl.maximum(_grouped(q * q, KIND), _TINY))
    unit, is_outside = q / length, length > radius
    by_q = radius / length * (by_new - unit * _grouped(unit * by_new, KIND))
    return tl.where(is_outside, by_q, by_new), tl.where(is_outside, unit * by_new, 0.0)


@triton.jit
def _total(values: Value) -> Value:
    return tl.sum(tl.sum(values, 1, keep_dims=True), 0, keep_dims=True)


@triton.jit
def ascend(
    new: Value,
    dual: Value,
    x: Value,
    sigma: Value,
    weight: Value,
    mu: Value,
    delta: Value,
    sides: Three,
    frame: Three,
    steps: Three,
    strides: Three,
    factor: Value,
    relaxation: Value,
    C: tl.constexpr,
    NDIM: tl.constexpr,
    KIND: tl.constexpr,
    CP: tl.constexpr,
    AP: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """new = the relaxed projection of dual + σ ∇x. Each image has its own μ and Huber's δ."""
    image, channel, axis, pixel, live = _tile(sides, C, CP, AP, BLOCK)
    plane, used = image * C + channel, live & (axis < NDIM)
    place = (plane * NDIM + axis) * (sides[0] * sides[1] * sides[2]) + pixel
    step, old = factor * tl.load(sigma + image), tl.load(dual + place, used, 0.0)
    q = old + step * _gradient(x, plane, axis, pixel, live, sides, frame, steps, NDIM)
    radius = _mapped(weight, strides, image, channel, pixel, live)
    slack = step * tl.load(delta + image)
    if KIND == LUMA_CHROMA:
        mean = tl.sum(q, 0, keep_dims=True) / C
        chroma = _shrunk(
            tl.where(used, q - mean, 0.0), radius * tl.load(mu + image), slack, COUPLED
        )
        q = _shrunk(mean, radius / C, slack, CHANNELWISE) + chroma
    else:
        q = _shrunk(q, radius, slack, KIND)
    tl.store(new + place, old + relaxation * (q - old), used)


@triton.jit
def pull(
    force: Value,
    field: Value,
    sides: Three,
    frame: Three,
    steps: Three,
    C: tl.constexpr,
    NDIM: tl.constexpr,
    CP: tl.constexpr,
    AP: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """force = ∇ᵀ field."""
    image, channel, axis, pixel, live = _tile(sides, C, CP, AP, BLOCK)
    plane = image * C + channel
    pulled = _pulled(field, plane, axis, pixel, live, sides, steps, NDIM)
    tl.store(force + _place(plane, pixel, sides, frame), pulled, live)


@triton.jit
def ascend_backward(
    by_dual: Value,
    by_point: Value,
    by_weight: Value,
    by_mu: Value,
    by_new: Value,
    by_force: Value,
    dual: Value,
    x: Value,
    sigma: Value,
    weight: Value,
    mus: Value,
    sides: Three,
    frame: Three,
    steps: Three,
    strides: Three,
    relaxation: Value,
    C: tl.constexpr,
    NDIM: tl.constexpr,
    KIND: tl.constexpr,
    CP: tl.constexpr,
    AP: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Back through `pull` and `ascend`, to the point dual + σ ∇x. Channels share the weight."""
    image, channel, axis, pixel, live = _tile(sides, C, CP, AP, BLOCK)
    count, plane, used = sides[0] * sides[1] * sides[2], image * C + channel, live & (axis < NDIM)
    place = (plane * NDIM + axis) * count + pixel
    q = tl.load(dual + place, used, 0.0)
    q += tl.load(sigma + image) * _gradient(x, plane, axis, pixel, live, sides, frame, steps, NDIM)
    by_relaxed = tl.load(by_new + place, used, 0.0)
    by_relaxed += _gradient(by_force, plane, axis, pixel, live, sides, frame, steps, NDIM)
    by_shrunk = relaxation * by_relaxed
    radius = tl.load(weight + image * strides[0] + pixel * strides[2], pixel < count, 0.0)
    if KIND == LUMA_CHROMA:
        mu, mean = tl.load(mus + image), tl.sum(q, 0, keep_dims=True) / C
        by_mean, by_luma = _shrunk_backward(
            mean, tl.sum(by_shrunk, 0, keep_dims=True), radius / C, COUPLED
        )
        by_q, by_chroma = _shrunk_backward(
            tl.where(used, q - mean, 0.0), by_shrunk, radius * mu, COUPLED
        )
        by_q += (by_mean - tl.sum(by_q, 0, keep_dims=True)) / C
        by_radius = _total(by_luma) / C + mu * _total(by_chroma)
        tl.store(by_mu + tl.program_id(0), tl.sum(radius * _total(by_chroma)))
    else:
        by_q, by_each = _shrunk_backward(q, by_shrunk, radius, KIND)
        by_radius = _total(by_each)
    tl.store(by_point + place, by_q, used)
    tl.store(by_dual + place, by_relaxed - by_shrunk + by_q, used)
    tl.store(by_weight + image * count + pixel, by_radius, pixel < count)


@triton.jit
def _prox(base: Value, force: Value, target: Value, conf: Value, tau: Value) -> tl.tuple:
    """The squared distance's prox after a step down `force`, and the share that it keeps."""
    kept = 1 / (1 + tau * conf * conf)
    return target + kept * (base - tau * force - target), kept


@triton.jit
def descend(
    new: Value,
    new_ahead: Value,
    x: Value,
    ahead: Value,
    force: Value,
    target: Value,
    confidence: Value,
    tau: Value,
    theta: Value,
    sides: Three,
    strides: Three,
    overshoot: Value,
    bounds: Three,
    C: tl.constexpr,
    CP: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Relax, step down `force`, take the prox of a squared distance in bounds, and extrapolate."""
    image, channel, _, pixel, live = _tile(sides, C, CP, 1, BLOCK)
    place = (image * C + channel) * (sides[0] * sides[1] * sides[2]) + pixel
    old = tl.load(x + place, live, 0.0)
    base = old + overshoot * (tl.load(ahead + place, live, 0.0) - old)
    conf = _mapped(confidence, strides, image, channel, pixel, live)
    pushed, data = tl.load(force + place, live, 0.0), tl.load(target + place, live, 0.0)
    free = _prox(base, pushed, data, conf, tl.load(tau + image))[0]
    moved = tl.minimum(
        tl.maximum(free, bounds[0], tl.PropagateNan.ALL), bounds[1], tl.PropagateNan.ALL
    )
    tl.store(new + place, moved, live)
    tl.store(new_ahead + place, moved + tl.load(theta + image) * (moved - base), live)


@triton.jit
def descend_backward(
    results: Value,
    by_steps: Value,
    by_new: Value,
    by_new_ahead: Value,
    x: Value,
    ahead: Value,
    force: Value,
    target: Value,
    confidence: Value,
    tau: Value,
    theta: Value,
    sides: Three,
    strides: Three,
    overshoot: Value,
    bounds: Three,
    size: Value,
    C: tl.constexpr,
    CP: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`results` is four arrays of `size`: by x, `ahead`, `force` and `target`. Then τ and θ."""
    image, channel, _, pixel, live = _tile(sides, C, CP, 1, BLOCK)
    place = (image * C + channel) * (sides[0] * sides[1] * sides[2]) + pixel
    step, reach, old = tl.load(tau + image), tl.load(theta + image), tl.load(x + place, live, 0.0)
    base = old + overshoot * (tl.load(ahead + place, live, 0.0) - old)
    conf = _mapped(confidence, strides, image, channel, pixel, live)
    pushed, data = tl.load(force + place, live, 0.0), tl.load(target + place, live, 0.0)
    free, kept = _prox(base, pushed, data, conf, step)
    moved = tl.minimum(tl.maximum(free, bounds[0]), bounds[1])
    by_ahead = tl.load(by_new_ahead + place, live, 0.0)
    by_free = tl.where(
        moved == free, tl.load(by_new + place, live, 0.0) + (1 + reach) * by_ahead, 0.0
    )
    by_base = by_free * kept - reach * by_ahead
    tl.store(results + place, (1 - overshoot) * by_base, live)
    tl.store(results + size + place, overshoot * by_base, live)
    tl.store(results + size + size + place, -step * kept * by_free, live)
    tl.store(results + size + size + size + place, (1 - kept) * by_free, live)
    by_tau = -by_free * (kept * pushed + (free - data) * (1 - kept) / step)
    tl.store(by_steps + 2 * tl.program_id(0), tl.sum(by_tau))
    tl.store(by_steps + 2 * tl.program_id(0) + 1, tl.sum(by_ahead * (moved - base)))


@triton.jit
def pull_and_descend(
    x: Value,
    ahead: Value,
    dual: Value,
    target: Value,
    confidence: Value,
    now: Value,
    after: Value,
    images: Value,
    sides: Three,
    steps: Three,
    strides: Three,
    factor: Value,
    overshoot: Value,
    bounds: Three,
    rule: Three,
    C: tl.constexpr,
    NDIM: tl.constexpr,
    CP: tl.constexpr,
    AP: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`pull` and `descend` in place, with the next (τ, σ) of each of the `images` left in `after`.

    `rule` is the convexity γ, and θ as a constant plus a share of the schedule's own.
    """
    image, channel, axis, pixel, live = _tile(sides, C, CP, AP, BLOCK)
    plane, tau = image * C + channel, tl.load(now + image)
    place = plane * (sides[0] * sides[1] * sides[2]) + pixel
    old = tl.load(x + place, live, 0.0)
    base = old + overshoot * (tl.load(ahead + place, live, 0.0) - old)
    conf = _mapped(confidence, strides, image, channel, pixel, live)
    pushed = _pulled(dual, plane, axis, pixel, live, sides, steps, NDIM)
    free = _prox(base, pushed, tl.load(target + place, live, 0.0), conf, factor * tau)[0]
    moved = tl.minimum(
        tl.maximum(free, bounds[0], tl.PropagateNan.ALL), bounds[1], tl.PropagateNan.ALL
    )
    shrink = 1 / tl.sqrt(1 + 2 * rule[0] * tau)
    tl.debug_barrier()  # threads that share a pixel must all have read it
    tl.store(x + place, moved, live)
    tl.store(ahead + place, moved + (rule[1] + rule[2] * shrink) * (moved - base), live)
    is_first = tl.min(pixel) == 0
    tl.store(after + image, tau * shrink, is_first)
    tl.store(after + images + image, tl.load(now + images + image) / shrink, is_first)
