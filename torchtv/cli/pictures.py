"""A command's files and its report. Import this inside a command: it loads torch."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from torchtv import io
from torchtv._base.devices import moved
from torchtv.calls.info import Info
from torchtv.cli.batch import Files, Report
from torchtv.cli.options import Run
from torchtv.cli.task_options import FitsOptions
from torchtv.io.formats import format_for, is_zarr
from torchtv.io.pixels.axes import check_picture
from torchtv.io.writer import target_format
from torchtv.models.bands import Bands

_IN_LEVELS = ("sigma", "gain", "radius", "bounds", "offset")


def load(files: Files, run: Run, fits: FitsOptions | None = None) -> io.Image:
    """Read an input, with its data on the chosen device."""
    if is_zarr(files.source) or is_zarr(files.target):
        raise ValueError("Zarr is for denoise, deblur, inpaint, and demosaic with --pattern")
    image = io.read(files.source, limits=run.limits, **vars(fits or FitsOptions()))
    check_target(files.target, image)
    return replace(image, data=to_device(image.data, run))


def check_target(target: Path, image: io.Image) -> None:
    """Refuse a format that cannot hold the result now, and not after a long solve."""
    format = target_format(target, image)
    if format.depths:
        check_picture(tuple(image.data.shape), format.title)


def to_device(tensor: Tensor, run: Run) -> Tensor:
    return moved(tensor, run.device)


def draw(files: Files, run: Run, before: Tensor | None, after: Tensor, info: Info | None) -> None:
    if run.plot:
        from torchtv import plot

        plot.save(plot.comparison(before, after, info), files.beside("plot", ".png"))


def write(path: Path, run: Run, image: io.Image | Tensor) -> None:
    """Write one image at the chosen bit depth."""
    io.write(path, image, bit_depth=run.bit_depth, keep_units=run.keep_units)


def write_psf(path: Path, kernel: Tensor) -> None:
    """As floats; a picture has 16 bits, and its peak is white."""
    is_picture = bool(format_for(path).depths)
    kernel = kernel.detach().float().cpu()
    kernel = kernel / (kernel.amax() if is_picture else 1)
    io.write(path, kernel, bit_depth=16 if is_picture else None)


def report(info: Info, full_scale: float) -> Report:
    """What a task chose and did, with amounts of light in the file's own levels."""
    facts = {name: getattr(info, name) for name in ("sigma", "weight", "iterations", "converged")}
    chosen = {k: v for k, v in info.settings.items() if k not in (*facts, "psf", "ndim")}

    def gist(values: Mapping[str, object]) -> Report:
        return {k: _plain(v, full_scale if k in _IN_LEVELS else 1) for k, v in values.items()}

    settings = gist(chosen)
    if isinstance(bands := chosen.get("regularizer"), Bands) and info.weight is not None:
        settings["sigma by band"] = _plain(bands.sigma.flatten(), full_scale)
        settings["weight by component"] = _plain(bands.factors.flatten() * float(info.weight[0]), 1)
    if isinstance(scales := chosen.get("aberration"), Tensor):  # four digits would round them to 1
        settings["aberration"] = ",".join(f"{scale:.6f}" for scale in scales.flatten().tolist())
    if isinstance(confidence := chosen.get("confidence"), Tensor):
        del settings["confidence"]
        if count := int((confidence == 0).sum()):
            settings["ignored samples"] = count
    if info.psf_kind:
        kinds = "/".join(dict.fromkeys(info.psf_kind))
        facts |= {"psf": kinds, "confidence in psf": info.psf_confidence}
    return gist(facts) | {"settings": settings}


def _plain(value: object, scale: float) -> object:
    """A setting as JSON can hold it. Of a map there stays each image's mean; of a stack, a list."""
    if isinstance(value, tuple):
        return tuple(_plain(part, scale) for part in value)
    if isinstance(value, list):
        return [_plain(part, scale) for part in value]
    if not isinstance(value, Tensor | float):
        return value if isinstance(value, str | int | None) else type(value).__name__.lower()
    values = torch.as_tensor(value) if scale == 1 else torch.as_tensor(value) * scale
    if values.ndim > 1:
        values = values.flatten(1).nan_to_num(posinf=torch.nan).nanmean(dim=1)
    numbers = [float(f"{x:.6g}") if isinstance(x, float) else x for x in values.flatten().tolist()]
    return numbers[0] if len(numbers) == 1 else numbers
