"""Tomographic scans in the Data Exchange layout of HDF5 (De Carlo et al., 2014)."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchtv.io.extras import require
from torchtv.io.limits import Limits

if TYPE_CHECKING:
    import h5py


class Exposures(NamedTuple):
    """Each is `(rows, frames, detectors)`, or None if the file lacks it. Angles are in radians."""

    counts: np.ndarray
    flats: np.ndarray | None
    darks: np.ndarray | None
    angles: np.ndarray | None


def read_exposures(path: Path, limits: Limits, rows: slice) -> Exposures:
    """These rows of the detector, each of which sees one slice."""
    with require("h5py", "ct").File(path, "r") as file:
        data = _dataset(file, "data")
        if data is None:
            raise ValueError(
                "this HDF5 file has no /exchange/data, as a Data Exchange scan has; save its "
                "sinogram as NPY: numpy.save('OUT.npy', h5py.File('IN')['NAME'])"
            )
        counts = _frames(data, limits, rows)
        found = [_dataset(file, name) for name in ("data_white", "data_dark")]
        flats, darks = (
            None if d is None or not d.size else _frames(d, limits, rows) for d in found
        )
        for name, frames in (("flats", flats), ("darks", darks)):
            if frames is not None and frames.shape[::2] != counts.shape[::2]:
                raise ValueError(
                    f"its {name} have (rows, detectors) {frames.shape[::2]}, but its projections "
                    f"{counts.shape[::2]}"
                )
        return Exposures(counts, flats, darks, _angles(_dataset(file, "theta"), counts.shape[1]))


def _dataset(file: "h5py.File", name: str) -> "h5py.Dataset | None":
    dataset = file.get(f"exchange/{name}")
    if dataset is not None and getattr(dataset, "dtype", np.dtype(object)).kind not in "uif":
        raise ValueError(f"/exchange/{name} is no array of real numbers")
    return dataset


def _frames(dataset: "h5py.Dataset", limits: Limits, rows: slice) -> np.ndarray:
    """A 2-D array is one frame, unless it is the scan of a single row."""
    shape, axes = dataset.shape, _text(dataset, "axes").split(":")
    if len(shape) not in (2, 3):
        raise ValueError(f"{dataset.name} has shape {shape}, and not (angles, rows, detectors)")
    if len(shape) == 2 and dataset.parent["data"].ndim == 2:
        limits.check_shape(*shape)
        return dataset[()][None][rows]
    axis = 0 if len(shape) == 2 or axes[0] == "y" else 1
    chosen = range(shape[axis])[rows]
    if not chosen:
        raise ValueError(f"the slices asked for are not among the scan's {shape[axis]}")
    limits.check_shape(len(chosen), *shape[:axis], *shape[axis + 1 :])
    frames = dataset[rows] if axis == 0 else dataset[:, rows].swapaxes(0, 1)
    return frames if len(shape) == 3 else frames[:, None]


def _angles(theta: "h5py.Dataset | None", views: int) -> np.ndarray | None:
    if theta is None:
        return None
    if theta.size != views:
        raise ValueError(f"it has {views} projections, but {theta.size} angles in /exchange/theta")
    values, unit = np.asarray(theta[()], float).ravel(), _text(theta, "units")
    # The standard's default is degrees, but some writers store radians without a word.
    is_radians = unit.startswith("rad") if unit else np.ptp(values) <= 2.01 * np.pi
    return values if is_radians else np.radians(values)


def _text(dataset: "h5py.Dataset", name: str) -> str:
    return str(np.ravel(dataset.attrs.get(name, "")).astype(str)[0]).strip().lower()
