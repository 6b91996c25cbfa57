"""Several shifted frames of one scene, as samples for `resample`."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtv._base.devices import factorised
from torchtv._base.tensors import as_finite, as_tensor, real_dtype, tiny
from torchtv.operators import Blur, SplineSampling
from torchtv.psf import gaussian
from torchtv.simulate import grid

__all__ = ["estimate_shifts", "to_samples"]

_SMOOTHING = 1.0  # pixels: aliased detail moves the wrong way, so it is filtered out
_BORDER = 4
_STEPS = 6
_LEAST_SIDE = 16


def to_samples(frames: Any, shifts: Any = None) -> tuple[Any, Tensor]:
    """The `values` and `positions` for `resample(values, positions, (h, w), zoom=...)`.

    `frames` is `(F, h, w)`, `(F, C, h, w)` or a channels-last NumPy array. Pixel p of frame k
    shows the scene at `p + shifts[k]`, as (row, column) in the frames' pixels. By default the
    shifts are estimated, from the first frame. Gradients reach the frames and given shifts.
    """
    stack, channels_last = _stacked(frames)
    shifts = estimate_shifts(frames) if shifts is None else as_finite(shifts, "shifts")
    if shifts.shape != (len(stack), 2):
        raise ValueError(
            f"shifts must be ({len(stack)}, 2), a (row, column) for each frame, "
            f"not {tuple(shifts.shape)}"
        )
    shifts = shifts.to(stack.device, torch.promote_types(shifts.dtype, torch.float32))
    positions = grid(stack.shape[-2:]).to(shifts) + shifts[:, None, None]
    values = stack.movedim(1, -1 if channels_last else 0) if stack.ndim == 4 else stack
    return values if isinstance(_first(frames), Tensor) else values.numpy(), positions


@torch.no_grad()
def estimate_shifts(frames: Any) -> Tensor:
    """The `(F, 2)` shifts of `to_samples`, with the first frame's zero.

    Phase correlation finds the whole pixels, up to half of each side, and Gauss-Newton steps the
    fraction. The frames must differ by a translation alone, apart from noise.
    """
    stack = _stacked(frames)[0]
    if min(stack.shape[-2:]) < _LEAST_SIDE:
        raise ValueError(f"frames need {_LEAST_SIDE} pixels a side to be aligned; give shifts")
    images = stack.to(torch.promote_types(stack.dtype, torch.float32))
    images = as_finite(images, "frames").reshape(len(stack), -1, *stack.shape[-2:]).mean(1)
    images = images.abs() if images.is_complex() else images
    images = images - images.mean()
    images = images / images.abs().amax().clamp_min(tiny(images))
    smooth = Blur(gaussian(_SMOOTHING), "reflect")(images)
    starts = _whole_shifts(images)
    found = [_refined(smooth[0], *pair) for pair in zip(smooth[1:], starts[1:], strict=True)]
    return torch.stack([images.new_zeros(2), *found])


def _first(frames: Any) -> Any:
    return frames[0] if isinstance(frames, list | tuple) and frames else frames


def _stacked(frames: Any) -> tuple[Tensor, bool]:
    """The frames as `(F, h, w)` or `(F, C, h, w)`, and whether their channels came last."""
    if isinstance(frames, list | tuple) and isinstance(_first(frames), Tensor):
        if len(shapes := {tuple(frame.shape) for frame in frames}) > 1:
            raise ValueError(f"frames must have one shape, not {sorted(shapes)}")
        frames = torch.stack(list(frames))
    stack = as_tensor(frames, "frames")
    if stack.ndim not in (3, 4) or stack.numel() == 0:
        raise ValueError(f"frames must be (F, h, w) or (F, C, h, w), not {tuple(stack.shape)}")
    channels_last = stack.ndim == 4 and stack.shape[-1] <= 4 < stack.shape[1]
    if channels_last and isinstance(frames, Tensor):
        raise ValueError(
            f"frames {tuple(stack.shape)} look channels-last, but tensors are (F, C, h, w): "
            "use frames.movedim(-1, 1)"
        )
    return stack.movedim(-1, 1) if channels_last else stack, channels_last


def _whole_shifts(images: Tensor) -> Tensor:
    sides = images.shape[-2:]
    rows, columns = (torch.hann_window(side, dtype=real_dtype(images)).sqrt() for side in sides)
    taper = (rows[:, None] * columns).to(images.device)
    spectra = torch.fft.rfft2(taper * (images - images.mean((1, 2), keepdim=True)))
    cross = spectra[0] * spectra.conj()
    # Only frequencies that stand above the mean magnitude's tenth are whitened: the rest is noise.
    floor = 0.1 * cross.abs().mean((1, 2), keepdim=True) + tiny(images)
    peaks = torch.fft.irfft2(cross / (cross.abs() + floor), sides).flatten(1).argmax(1)
    shifts = torch.stack([peaks // sides[1], peaks % sides[1]], -1)
    period = images.new_tensor(sides)
    return (shifts + period // 2) % period - period // 2


def _refined(first: Tensor, frame: Tensor, shift: Tensor) -> Tensor:
    """Minimise ‖first(p + shift) − frame(p)‖ over the pixels that both frames hold."""
    centres, last = grid(frame.shape).to(frame), frame.new_tensor(frame.shape) - 1
    inside = [
        ((at >= _BORDER) & (at <= last - _BORDER)).all(-1) for at in (centres, centres + shift)
    ]
    shared = inside[0] & inside[1]
    slopes = torch.stack(torch.gradient(frame), -1)[shared]
    slopes = slopes - slopes.mean(0)  # so that a change of brightness is no shift
    inverse = factorised(partial(torch.linalg.pinv, hermitian=True), slopes.mT @ slopes)
    for _ in range(_STEPS):
        moved = SplineSampling(centres[shared] + shift, first.shape, "reflect")(first)
        shift = shift + (inverse @ ((frame[shared] - moved) @ slopes)).clamp(-1, 1)
    return shift
