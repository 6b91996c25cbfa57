"""Between a job's files and a task's tensors. Import this inside a command: it loads torch."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchtv import io
from torchtv.cli.batch import Job, Report
from torchtv.cli.options import Run
from torchtv.io.formats import format_for, is_zarr
from torchtv.io.nodata import fill_from_nearest, find_voids

Task = Callable[..., tuple[Any, Any]]  # with its options bound, and `return_info=True`


def load(job: Job, run: Run) -> io.Image:
    """Read a job's input, with its data on the chosen device."""
    if is_zarr(job.source) or is_zarr(job.target):
        raise ValueError("Zarr is for denoise, deblur, inpaint, and demosaic with --pattern")
    image = io.read(job.source, limits=run.limits)
    return replace(image, data=to_device(image.data, run))


def to_device(tensor: Tensor, run: Run) -> Tensor:
    """Move a tensor to the chosen device; Apple's has no double precision."""
    is_too_precise = run.device.startswith("mps") and tensor.dtype == torch.float64
    return (tensor.float() if is_too_precise else tensor).to(run.device)


def save(
    job: Job,
    run: Run,
    result: Tensor,
    like: io.Image | None,
    info: Any = None,
    *,
    before: Tensor | None = None,
) -> None:
    """Write a job's result, and with ``--plot`` its figure: by default against ``like``."""
    write(job.target, run, result, like)
    if run.plot:
        from torchtv import plot

        before = like.data if before is None and like is not None else before
        figure = plot.comparison(before, result, info)
        plot.save(figure, job.beside("plot", ".png"))


def write(path: Path, run: Run, data: Tensor, like: io.Image | None) -> None:
    """Write one image at the chosen bit depth."""
    io.write(path, data, like, bit_depth=run.bit_depth)


def is_unsigned(path: Path, run: Run, like: io.Image) -> bool:
    """Whether `write` would store this file in integers that cannot be negative."""
    if run.bits is not None:
        return run.bits in ("8", "16")
    format = format_for(path)
    is_floats = format == "npy" and like.metadata.format != "npy"
    return format in ("png", "jpeg") or (like.metadata.dtype.kind in "bu" and not is_floats)


def report(info: Any, full_scale: float) -> Report:
    """What a task chose and did, with sigma in the file's own levels; a list for a stack."""
    facts = {
        "sigma": None if info.sigma is None else torch.as_tensor(info.sigma) * full_scale,
        "weight": info.weight,
        "iterations": info.iterations,
        "converged": info.converged,
    }
    return {name: None if value is None else _plain(value) for name, value in facts.items()}


def _plain(value: Any) -> Any:
    values = torch.as_tensor(value)
    if values.ndim > 1:  # a map of weights: the mean of each image's
        values = values.flatten(1).mean(dim=1)
    numbers = [float(f"{x:.6g}") if isinstance(x, float) else x for x in values.flatten().tolist()]
    return numbers[0] if len(numbers) == 1 else numbers


@dataclass(frozen=True)
class Frames:
    """An image's data as a task's batch: of pictures, or with ``ndim=3`` of volumes."""

    image: io.Image
    ndim: int = 2

    def __post_init__(self) -> None:
        if self.ndim == 3 and self.image.data.ndim == 3:
            raise ValueError("--ndim 3 needs a stack, but this file holds one picture")

    @property
    def options(self) -> dict[str, Any]:
        """The task's keywords that describe the batch."""
        spacing = self.image.metadata.spacing
        if self.ndim == 3 and spacing is not None and len(spacing) == 3:
            return {"ndim": 3, "spacing": tuple(step / spacing[-1] for step in spacing)}
        return {"ndim": 3} if self.ndim == 3 else {}

    def split(self, data: Tensor) -> Tensor:
        """``(C, [D,] H, W)`` to ``(B, C, H, W)``, or to ``(B, C, Z, H, W)``."""
        channels, (height, width) = len(data), data.shape[-2:]
        if self.ndim == 2:
            return data.reshape(channels, -1, height, width).transpose(0, 1)
        metadata = self.image.metadata
        depth = metadata.size("Z") if "Z" in metadata.axes else data.shape[1]
        return data.reshape(channels, -1, depth, height, width).transpose(0, 1)

    def join(self, batch: Tensor) -> Tensor:
        """Invert `split`, for a result of any height, width and number of channels."""
        stack = batch.transpose(0, 1).flatten(1, -3)
        return stack if self.image.data.ndim == 4 else stack[:, 0]


def restore(frames: Frames, task: Task) -> tuple[Tensor, Any]:
    """Run a task on an image. Pixels without data neither leak into others nor change."""
    data, nodata = frames.image.data, frames.image.metadata.nodata
    voids = find_voids(data, nodata)
    filled = data if voids is None else fill_from_nearest(data, voids)
    batch, info = task(frames.split(filled), **frames.options)
    if voids is not None and nodata is not None:
        zoomed = interpolate(frames.split(voids).float(), batch.shape[2:], mode="nearest-exact")
        batch = batch.masked_fill(zoomed.bool(), nodata)
    return frames.join(batch), info
