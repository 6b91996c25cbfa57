"""What `reconstruct` does to k-space. Import this inside the command: it loads torch."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchtv import io, mri
from torchtv._base.warnings import DataWarning, warn
from torchtv.cli import pictures
from torchtv.cli.batch import Files, Report
from torchtv.cli.mri_options import MriOptions
from torchtv.cli.options import Run
from torchtv.io.formats import format_for
from torchtv.io.image import as_image
from torchtv.io.kspace import Kspace, read_kspace
from torchtv.mri.kspace import axes_of, is_fourier_axis
from torchtv.operators.samplers.cartesian import centred_ifft


def reconstruct_file(
    files: Files, run: Run, keywords: Mapping[str, Any], scan: MriOptions
) -> Report:
    stored, format = read_kspace(files.source, limits=run.limits), format_for(files.target)
    scans, ndim = _arranged(stored, scan)
    if format.depths and scans[:, 0].numel() > scans.shape[-2:].numel():
        raise ValueError(f"{format.title} holds one slice; write NIfTI, TIFF or NPY")
    own: dict[str, Any] = {"ndim": ndim, "time_axis": 2 if scans.ndim > ndim + 2 else None}
    if scan.maps is not None:
        own["maps"] = _maps(Path(scan.maps), run)
    image, info = mri.reconstruct(
        pictures.to_device(scans, run), return_info=True, **own, **keywords
    )
    report, image = pictures.report(info, 1.0), image.cpu()

    in_integers = bool(format.depths) or not format.has_floats or run.bits in ("8", "16")
    result = image if format.name == "npy" and not in_integers else image.abs()
    white = (float(result.max()) or 1.0) if in_integers else 1.0  # a scanner's units mean nothing
    report["settings"] |= {"white": white} if in_integers else {}
    if stored.is_bart and format.name == "nifti":  # whose first axis, as BART's, is the fastest
        result = result.movedim(tuple(range(-ndim, 0)), tuple(range(-1, -ndim - 1, -1)))
    pictures.write(files.target, run, _as_stack(result / white, ndim))
    if run.plot:
        direct = centred_ifft(scans, ndim).abs().square().sum(1).sqrt()
        before, after = (
            each.reshape(1, -1, *each.shape[-2:]).squeeze(1) for each in (direct, image.abs())
        )
        pictures.draw(files, run, before, after, info)
    return report


def _arranged(stored: Kspace, scan: MriOptions) -> tuple[Tensor, int]:
    """`(B, coils, [T,] *shape)`, and the number of its Fourier axes."""
    values = torch.from_numpy(stored.values)
    if not stored.is_bart:
        is_plain = scan.time_axis is None and scan.coil_axis is None
        sides = values.ndim - 1 - (scan.time_axis is not None)
        is_volume = sides > 2 and scan.time_axis is None
        if is_volume and is_plain and sides == 3:  # or else it is a batch of slices
            is_volume = is_fourier_axis(values.abs().nan_to_num(0), 1)
        ndim = scan.ndim or 2 + is_volume
        return axes_of(values, ndim, scan.coil_axis, scan.time_axis).arranged(values), ndim
    if (scan.ndim, scan.coil_axis, scan.time_axis) != (None, None, None):
        raise ValueError("BART's files name their axes: leave out --ndim, --coil-axis, --time-axis")
    ndim = values.ndim - 3
    is_series = ndim == 2 and values.shape[1] > 1
    return values.transpose(1, 2) if is_series else values.flatten(0, 1), ndim


def _maps(path: Path, run: Run) -> Tensor:
    stored = read_kspace(path, limits=run.limits)
    maps = torch.from_numpy(stored.values)
    if not stored.is_bart:
        return maps
    if stored.map_sets > 1:
        warn(f"{path.name} has {stored.map_sets} sets of maps; only the first is used", DataWarning)
    return maps[: len(maps) // stored.map_sets].flatten(0, 1)


def _as_stack(images: Tensor, ndim: int) -> io.Image:
    """A batch of slices is a volume, and a batch of volumes a series, whose frames come first."""
    if ndim == 2:
        images = images.transpose(0, 1) if images.ndim == 4 else images[None]
    sizes = {axis: size for axis, size in zip("TZ", images.shape, strict=False) if size > 1}
    sizes |= dict(zip("YX", images.shape[2:], strict=True))
    image = as_image(images.reshape(1, -1, *images.shape[2:]).squeeze(1))
    axes, shape = "".join(sizes), tuple(sizes.values())
    return replace(image, metadata=replace(image.metadata, format="npy", axes=axes, shape=shape))
