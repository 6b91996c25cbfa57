"""Several shifted frames of one scene, as samples for `resample`."""

from typing import Any

import torch
from torch import Tensor

from torchtv._base.devices import moved
from torchtv._base.tensors import as_finite, as_tensor
from torchtv._base.warnings import DataWarning, warn
from torchtv.frames.align import LEAST_SIDE, align
from torchtv.frames.burst import Burst, listed, numbered
from torchtv.simulate import grid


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

    Correlation finds the whole pixels, up to half of each side, and Gauss-Newton steps the
    fraction. The frames must differ by a translation, apart from their exposure, noise and
    defects. A `DataWarning` names any that do not.
    """
    stack = _stacked(frames)[0]
    if min(stack.shape[-2:]) < LEAST_SIDE:
        raise ValueError(f"frames need {LEAST_SIDE} pixels a side to be aligned; give shifts")
    images = stack.to(torch.promote_types(stack.dtype, torch.float32))
    images = as_finite(images, "frames").reshape(len(stack), -1, *stack.shape[-2:])
    images = images.mean(1, keepdim=True).abs() if images.is_complex() else images
    burst = Burst(lambda: ((image, None) for image in images), numbered(len(images)))
    transforms, is_aligned, _ = align(burst, "shift")
    if lost := [name for name, own in zip(burst.names, is_aligned, strict=True) if not own]:
        warn(f"no shift aligns {listed(lost)} with the first; those found are guesses", DataWarning)
    return moved(transforms[:, :2, 2], images.device).to(images.dtype)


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
