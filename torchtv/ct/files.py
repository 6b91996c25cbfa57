"""From a scanner's file to line integrals."""

import os
from dataclasses import astuple
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchtv import io
from torchtv._base.warnings import DataWarning, warn
from torchtv.ct.sinograms import open_beam
from torchtv.io import formats
from torchtv.io.errors import reading
from torchtv.io.exchange import Exposures, read_exposures
from torchtv.io.limits import DEFAULT_LIMITS, InMemory, Limits

_MANY = 0.01  # the share of samples with no light, from which the user is told


def read(
    path: str | os.PathLike[str],
    *,
    slices: slice = slice(None),
    log: bool | None = None,
    limits: Limits = DEFAULT_LIMITS,
) -> tuple[Tensor, Tensor | None]:
    """Read a scan as `(slices, angles, detectors)` line integrals, with its angles in radians.

    A Data Exchange HDF5 file gives −log((counts − dark) / (flat − dark)). Any other file is an
    image or a stack of sinograms, with one row for each view, and its angles are None. A sample
    with no light is NaN, which `reconstruct` leaves out.

    Args:
        path: The file.
        slices: Which rows of the detector to read.
        log: Whether the file holds light, whose logarithm is to be taken. By default it does if
            it has flats, or is brightest at the detector's edges. With no flats, the level at
            those edges stands for them.
        limits: The largest file to read.
    """
    if slices.step is not None and slices.step < 1:
        raise ValueError(f"slices must have a step from 1 up, not {slices.step}")
    with reading(path):
        is_exchange = not Path(path).is_dir() and formats.detect(Path(path), limits) == "hdf5"
        scan = (
            read_exposures(Path(path), InMemory(*astuple(limits)), slices) if is_exchange else None
        )
    counts, flats, darks, angles = scan or _sinograms(path, limits, slices)
    dark = 0 if darks is None else darks.mean(axis=1, keepdims=True, dtype=np.float32)
    values = counts.astype(np.float32) - dark
    beam = open_beam(values[len(values) // 2]) if flats is None else None
    if (flats is not None or beam is not None) if log is None else log:
        flat = beam or np.nanquantile(values, 0.98)
        flat = flat if flats is None else flats.mean(axis=1, keepdims=True, dtype=np.float32) - dark
        is_lit = (values > 0) & (flat > 0) & np.isfinite(values) & np.isfinite(flat)
        if (share := 1 - is_lit.mean()) > _MANY:
            warn(f"{share:.0%} of the samples have no light, and are left out", DataWarning)
        with np.errstate(all="ignore"):
            values = np.where(is_lit, np.log(flat / values), np.nan).astype(np.float32)
    return torch.from_numpy(values), None if angles is None else torch.from_numpy(angles)


def _sinograms(path: str | os.PathLike[str], limits: Limits, slices: slice) -> Exposures:
    image = io.read(path, limits=limits)
    data = image.data if image.missing is None else image.data.masked_fill(image.missing, torch.nan)
    if "S" in image.metadata.axes and len(data) > 1:
        if not (data == data[:1]).all():
            raise ValueError(f"{os.fspath(path)}: a sinogram is grey, but this image has colours")
        data = data[:1]
    if data.is_complex():
        raise ValueError(f"{os.fspath(path)}: a sinogram is real, but this file is complex")
    stack = data.flatten(0, -3)
    if not len(stack[slices]):
        raise ValueError(f"the slices asked for are not among the scan's {len(stack)}")
    return Exposures(stack[slices].numpy(), None, None, None)
