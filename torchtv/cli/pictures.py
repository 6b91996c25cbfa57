"""Between files and a task's tensors. Import this inside a command: it loads torch."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchtv import io
from torchtv.calls.info import Info
from torchtv.cli.batch import Files, Report
from torchtv.cli.options import Run
from torchtv.io.formats import format_for, is_zarr
from torchtv.io.pixels.axes import as_batch, batch_keywords, check_picture
from torchtv.io.pixels.nodata import fill_voids, mark_voids
from torchtv.io.pixels.storage import sample_type

Task = Callable[..., tuple[Any, Info]]  # with its options bound, and `return_info=True`


def load(files: Files, run: Run) -> io.Image:
    """Read an input, with its data on the chosen device."""
    if is_zarr(files.source) or is_zarr(files.target):
        raise ValueError("Zarr is for denoise, deblur, inpaint, and demosaic with --pattern")
    image = io.read(files.source, limits=run.limits)
    if (format := format_for(files.target)).depths:
        check_picture(tuple(image.data.shape), format.title)  # now, not after a long solve
    return replace(image, data=to_device(image.data, run))


def to_device(tensor: Tensor, run: Run) -> Tensor:
    """Move a tensor to the chosen device; Apple's has no double precision."""
    is_too_precise = run.device.startswith("mps") and tensor.dtype == torch.float64
    return (tensor.float() if is_too_precise else tensor).to(run.device)


def save(
    files: Files,
    run: Run,
    result: Tensor,
    like: io.Image | None,
    info: Info | None = None,
    *,
    before: Tensor | None = None,
) -> None:
    """Write a result, and with ``--plot`` its figure: by default against ``like``."""
    write(files.target, run, result, like)
    if run.plot:
        from torchtv import plot

        before = like.data if before is None and like is not None else before
        figure = plot.comparison(before, result, info)
        plot.save(figure, files.beside("plot", ".png"))


def write(path: Path, run: Run, data: Tensor, like: io.Image | None) -> None:
    """Write one image at the chosen bit depth."""
    io.write(path, data, like, bit_depth=run.bit_depth, keep_units=run.keep_units)


def is_unsigned(path: Path, run: Run, like: io.Image) -> bool:
    """Whether `write` would store this file in integers that cannot be negative."""
    dtype, _ = sample_type(
        like.metadata, format_for(path).name, run.bit_depth, np.dtype(float), False
    )
    return dtype.kind in "bu" and not (run.keep_units or like.metadata.calibration)


def report(info: Info, full_scale: float) -> Report:
    """What a task chose and did, with sigma in the file's own levels; a list for a stack."""
    facts = {
        "sigma": None if info.sigma is None else torch.as_tensor(info.sigma) * full_scale,
        "weight": info.weight,
        "iterations": info.iterations,
        "converged": info.converged,
    }
    return {name: None if value is None else _plain(value) for name, value in facts.items()}


def _plain(value: Tensor) -> float | list[float]:
    values = torch.as_tensor(value)
    if values.ndim > 1:  # a map of weights: the mean of each image's
        values = values.flatten(1).mean(dim=1)
    numbers = [float(f"{x:.6g}") if isinstance(x, float) else x for x in values.flatten().tolist()]
    return numbers[0] if len(numbers) == 1 else numbers


@dataclass(frozen=True)
class Stack:
    """An image's data as a task's batch: of pictures, or with ``ndim=3`` of volumes."""

    image: io.Image
    ndim: int = 2

    def __post_init__(self) -> None:
        if self.ndim == 3 and self.image.data.ndim == 3:
            raise ValueError("--ndim 3 needs a stack, but this file holds one picture")

    @property
    def options(self) -> dict[str, object]:
        """The task's keywords that describe the batch."""
        return batch_keywords(self.image.metadata, self.ndim)

    def split(self, data: Tensor) -> Tensor:
        """``(C, [D,] H, W)`` to ``(B, C, H, W)``, or to ``(B, C, Z, H, W)``."""
        return as_batch(data, self.image.metadata, self.ndim)

    def join(self, batch: Tensor) -> Tensor:
        """Invert `split`, for a result of any height, width and number of channels."""
        stack = batch.transpose(0, 1).flatten(1, -3)
        return stack if self.image.data.ndim == 4 else stack[:, 0]

    def filled(self) -> Tensor:
        """The batch to solve, with no no-data value that could leak into its neighbours."""
        batch = self.split(self.image.data)
        return batch if self._voids is None else fill_voids(batch, self._voids)

    def unfilled(self, batch: Tensor) -> Tensor:
        """`join` a result of `filled`, with no data where the image has none."""
        if self._voids is None and self.image.metadata.nodata is None:
            return self.join(batch)
        voids: np.ndarray | bool = False
        if self._voids is not None:
            zoomed = interpolate(self._voids.float(), batch.shape[2:], mode="nearest-exact")
            voids = zoomed.bool().numpy(force=True)
        marked = mark_voids(batch.numpy(force=True), voids, self.image.metadata)
        return self.join(torch.from_numpy(marked))

    @cached_property
    def _voids(self) -> Tensor | None:
        missing = self.image.missing
        return None if missing is None else self.split(missing).to(self.image.data.device)
