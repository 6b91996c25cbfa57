"""Psfs by name, such as "disk:5" or "widefield:na=1.4", whose kernel may depend on the image."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeGuard, TypeVar, get_args

import numpy as np
import torch
from torch import Tensor

from torchtv import io
from torchtv.io import formats
from torchtv.io.limits import DEFAULT_LIMITS, Limits
from torchtv.io.metadata import IMMERSIONS, Metadata, Optics, channel_axis
from torchtv.io.pixels.axes import as_batch
from torchtv.io.units import micrometres
from torchtv.psf import shapes
from torchtv.psf.measured import from_points, rescale
from torchtv.psf.microscope import confocal, spread, widefield
from torchtv.typing import BlurKind, PathLike

T = TypeVar("T")

_SHAPES = {"gaussian": "2", "disk": "5", "motion": "15,30", "moffat": "3,2.5"}  # with examples
_MOST_SIZE = 500  # pixels; far wider blurs leave nothing to restore
_Settings = dict[str, list[float]]
_WIDEFIELD = ("na", "wavelength", "immersion", "sample", "depth", "spacing")
_MICROSCOPES = {"widefield": _WIDEFIELD, "confocal": (*_WIDEFIELD, "excitation", "pinhole")}
_REACH = {"widefield": (8, 12), "confocal": (3, 3)}  # in the axial and the lateral resolution
_SMEAR = (3, 0.2, 0.2)  # more reach, in shifts of the peak, to keep as much light as at depth 0
_MOST_WAVELENGTH = 20  # micrometres; anything longer is meant in nanometres


class PsfNameError(ValueError):
    """The text names no psf, whatever the image."""


@dataclass(frozen=True)
class Named:
    """A psf that has been parsed.

    Attributes:
        kernel: Gives it for an image's metadata and its `(C, [D,] H, W)` data, which is None if it
            is not in memory. That for a volume is `(C, d, h, w)`.
    """

    kernel: Callable[[Metadata, Tensor | None], Tensor]


def is_name(psf: object) -> TypeGuard[PathLike | Named]:
    """Whether this states a kernel by name or by its file. A kind to estimate does not."""
    return isinstance(psf, str | os.PathLike | Named) and psf not in get_args(BlurKind)


def parse(psf: PathLike | Named, limits: Limits = DEFAULT_LIMITS) -> Named:
    """The psf of `deblur`: a file, a shape, "points" or a microscope."""
    if isinstance(psf, Named):
        return psf
    name, _, arguments = os.fspath(psf).lower().partition(":")
    if os.path.exists(psf):
        kernel = io.read_psf(psf, limits=limits)
        is_text = os.path.isfile(psf) and formats.detect(Path(psf), limits) is None
        own = None if is_text else io.read(psf, limits=limits).metadata
        return Named(partial(_measured, kernel, own))
    if name == "points":
        if arguments and not (arguments.isdecimal() and int(arguments) >= 3):
            raise PsfNameError(f"psf: expected points or points:25, not {psf}")
        return Named(partial(_from_points, int(arguments) if arguments else None))
    if name in _MICROSCOPES:
        return Named(partial(_microscope, name, _settings(arguments, _MICROSCOPES[name])))
    kernel = fixed_kernel(psf, limits)
    return Named(
        partial(_gaussian, kernel, float(arguments)) if name == "gaussian" else lambda *_: kernel
    )


def fixed_kernel(psf: PathLike | T, limits: Limits = DEFAULT_LIMITS) -> Tensor | T:
    """The kernel of a file, or of a shape with its size. Anything but a name is left as it is."""
    if not isinstance(psf, str | os.PathLike):
        return psf
    name, colon, arguments = os.fspath(psf).lower().partition(":")
    is_shape = name in _SHAPES or (colon and name.isalpha() and len(name) > 1)
    if os.path.exists(psf) or not is_shape:
        if isinstance(psf, str) and psf.isalpha() and not os.path.exists(psf):
            raise PsfNameError(_expected(psf))
        return io.read_psf(psf, limits=limits)
    try:
        numbers = [float(number) for number in arguments.split(",")]
        is_complete = len(numbers) == len(_SHAPES[name].split(","))
    except (KeyError, ValueError):
        is_complete = False
    if not is_complete or not all(map(math.isfinite, numbers)) or not 0 < numbers[0] <= _MOST_SIZE:
        raise PsfNameError(_expected(psf))
    try:
        return getattr(shapes, name)(*numbers)
    except ValueError as error:
        raise PsfNameError(f"psf: {error}") from None


def _expected(psf: object) -> str:
    examples = ", ".join(map(":".join, _SHAPES.items()))
    return (
        f"psf: expected a file, a shape such as {examples} with a size above 0 and at most "
        f"{_MOST_SIZE}, or for deblur a kind to estimate {get_args(BlurKind)}, not {psf!r}"
    )


def array_kernel(psf: PathLike | Named, batch: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """The kernel for `(B, C, *size)` data that came from no file."""
    if batch.ndim < 4:
        raise ValueError("a psf can be named only for an image or a volume, with ndim=2 or 3")
    axes, affine = ("TCYX", None) if batch.ndim == 4 else ("TCZYX", np.eye(4))
    metadata = Metadata(
        "", np.dtype("float32"), 32, axes, tuple(batch.shape), spacing=spacing, affine=affine
    )
    planes = batch.transpose(0, 1).flatten(1, -3) if isinstance(batch, Tensor) else None
    return parse(psf).kernel(metadata, planes)


def _measured(kernel: Tensor, own: Metadata | None, metadata: Metadata, _: object) -> Tensor:
    """The file's kernel, on the image's voxels where both files state their size."""
    ndim = 3 if kernel.ndim == 4 else 2
    old, new = own and _voxel(own), _voxel(metadata)
    if own is not None and own.format == "fits" and ndim == 2:
        old, new = own.native["pixel_scale"], metadata.native.get("pixel_scale")
        if not (old and new) and (factor := own.native["oversampling"]):
            old, new = (1.0, 1.0), (factor, factor)
    if not (old and new):
        return kernel
    if min(len(old), len(new)) < ndim:  # with no z step, the slices are taken as they are
        old, new = (1.0, *old[-2:]), (1.0, *new[-2:])
    is_same = all(map(partial(math.isclose, rel_tol=1e-3), old[-ndim:], new[-ndim:]))
    return kernel if is_same else rescale(kernel, old[-ndim:], new[-ndim:])


def _gaussian(kernel: Tensor, width: float, metadata: Metadata, _: object) -> Tensor:
    """A scan is blurred as far across its slices as within them."""
    if metadata.affine is None or metadata.size("Z") == 1 or not metadata.spacing:
        return kernel
    lines = [shapes.gaussian(width * metadata.spacing[-1] / s).sum(0) for s in metadata.spacing]
    return torch.einsum("z,y,x->zyx", *lines)[None]


def _from_points(size: int | None, metadata: Metadata, data: Tensor | None) -> Tensor:
    if data is None:
        raise ValueError("psf points needs the image in memory; use it on a crop, with --save-psf")
    ndim = 3 if metadata.size("ZQ") > 1 else 2
    channels = as_batch(data, metadata, ndim).nanmean(0)
    first = from_points(channels[0], None if size is None else [size] * ndim)
    return torch.stack([first, *(from_points(c, first.shape) for c in channels[1:])])


def _microscope(name: str, given: _Settings, metadata: Metadata, _: object) -> Tensor:
    optics, channels = metadata.optics or Optics(), metadata.size(channel_axis(metadata.axes))
    stated = {
        "na": [optics.na],
        "immersion": [optics.immersion],
        "wavelength": optics.emission,
        "excitation": optics.excitation,
        "spacing": _voxel(metadata) or (),
    }
    values = {k: [x for x in v if x] for k, v in stated.items() if v and all(v)} | given
    needed = ["na", "wavelength", "spacing"] + ["excitation"] * (name == "confocal")
    if absent := [key for key in needed if key not in values]:
        raise ValueError(
            f"the image does not state its {' or '.join(absent)}; add what is missing, as in "
            f"--psf {name}:na=1.4,wavelength=0.52,spacing=0.2/0.1/0.1 (z/y/x, in micrometres)"
        )
    na = values["na"][0]
    immersion = values.get("immersion", [IMMERSIONS["air" if na < 1 else "oil"]])[0]
    colours = {key: values[key] for key in ("wavelength", "excitation") if key in needed}
    for key, own in colours.items():
        if len(own) not in (1, channels):
            raise ValueError(f"psf has {len(own)} values of {key}, for {channels} channels")
        colours[key] = [w / 1000 if w > _MOST_WAVELENGTH else w for w in own]
    depth = metadata.size("Z") if "Z" in metadata.axes else metadata.size("QI")
    sides, spacing = (
        [depth] * (depth > 1) + [metadata.size("Y"), metadata.size("X")],
        values["spacing"],
    )
    if len(spacing) not in (len(sides), 3) and not (len(spacing) == 1 and depth == 1):
        raise ValueError(
            "a stack needs the distance between its slices: add spacing=Z/Y/X to the psf"
        )
    spacing = (spacing * 2)[-len(sides) :]
    longest, (axial, lateral) = max(colours["wavelength"]), _REACH[name]
    reaches = [axial * longest * immersion / na**2, *[lateral * 0.61 * longest / na] * 2]
    others = {key: values[key][0] for key in ("sample", "depth", "pinhole") if key in values}
    smear = spread(na, longest, immersion, others.get("sample", immersion), others.get("depth", 0))
    reaches = [reach + share * smear for reach, share in zip(reaches, _SMEAR, strict=True)]
    axes = zip(reaches[-len(sides) :], spacing, sides, strict=True)
    shape = [2 * min(math.ceil(reach / step), side // 2) + 1 for reach, step, side in axes]
    optical: Callable[..., Tensor] = confocal if name == "confocal" else widefield
    return optical(shape, spacing, na, immersion=immersion, centre="peak", **colours, **others)


def _settings(text: str, names: tuple[str, ...]) -> _Settings:
    found = {}
    for entry in filter(None, text.split(",")):
        name, _, value = (part.strip() for part in entry.partition("="))
        try:
            found[name] = [IMMERSIONS.get(part) or float(part) for part in value.split("/")]
        except ValueError:
            found[name] = [math.nan]
        is_valid = all(0 < x < math.inf or (x == 0 and name == "depth") for x in found[name])
        is_valid &= len(found[name]) == 1 or name in ("wavelength", "excitation", "spacing")
        if name not in names or not is_valid:
            raise PsfNameError(
                f"psf: expected NAME=NUMBER for any of {', '.join(names)}, not {entry}"
            )
    return found


def _voxel(metadata: Metadata) -> tuple[float, ...] | None:
    """The spacing in micrometres, if the file states it in a unit of length."""
    unit = micrometres(metadata.unit)
    return tuple(unit * step for step in metadata.spacing) if unit and metadata.spacing else None
