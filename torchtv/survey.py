"""From points in the world's coordinates to a north-up, georeferenced grid."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree

from torchtv._base.tensors import as_finite, as_tensor
from torchtv.calls.info import Info
from torchtv.calls.options import TaskOptions
from torchtv.io import Image, Limits
from torchtv.io.codecs.tiff.georeference import is_geographic, north_up
from torchtv.io.limits import DEFAULT_LIMITS
from torchtv.tasks.resample import resample
from torchtv.typing import ArrayLike, Basis, Psf, SamplingBoundary
from torchtv.weights.base import Weight

__all__ = ["grid"]

_Array = NDArray[np.float64]
_LEAST_WIDTH = 0.05  # of a cell's height: the meridians meet at the poles


class _Keywords(TaskOptions, total=False):
    psf: Psf | None
    basis: Basis
    boundary: SamplingBoundary
    bending: ArrayLike | None


def grid(
    x: ArrayLike,
    y: ArrayLike,
    values: ArrayLike,
    cell: float,
    weight: Weight = "auto",
    *,
    crs: str | None = None,
    extent: Sequence[float] | None = None,
    max_distance: float | None = None,
    limits: Limits = DEFAULT_LIMITS,
    **keywords: Unpack[_Keywords],
) -> tuple[Image, Info]:
    """`resample` scattered measurements onto a map, whose first row is its northern one.

    Save the result with `torchtv.io.write("grid.tif", image.data, image)`.

    Args:
        x, y: Each sample's place to the east and to the north, in the units of `crs`.
        values: One for each sample, or `(C, N)`. NaN is missing.
        cell: The side of a cell, in the same units.
        weight: As for `resample`.
        crs: The coordinate system, such as "EPSG:4326". It needs the extra `geo`. In degrees,
            smoothing and distances allow for cells that are narrower than tall.
        extent: The west, east, south and north edges. By default the least multiples of `cell`
            that hold every sample.
        max_distance: Cells further than this from every sample get no data. In degrees, it is
            measured along a meridian.
        limits: The largest grid.
        **keywords: Those of `resample`.

    Returns:
        The image, with its georeferencing, and the report of `resample`.

    Examples:
        >>> import numpy as np, torchtv
        >>> east, north = np.random.default_rng(0).uniform(0, 1000, (2, 200))
        >>> image, _ = torchtv.survey.grid(500_000 + east, 4e6 + north, north / 10, cell=100)
        >>> image.data.shape, bool(image.data[0, 0, 5] > image.data[0, 9, 5])
        (torch.Size([1, 10, 10]), True)
    """
    east, north = _coordinates(x, "x"), _coordinates(y, "y")
    data = as_tensor(values, "values")
    if (
        east.ndim != 1
        or east.shape != north.shape
        or data.shape[-1:] != east.shape
        or not east.size
    ):
        raise ValueError(
            f"x, y and values need one entry for each sample, but have the shapes {east.shape}, "
            f"{north.shape} and {tuple(data.shape)}"
        )
    for name, length in (("cell", cell), ("max_distance", max_distance)):
        if length is not None and not 0 < length < math.inf:
            raise ValueError(f"{name} must be above 0, not {length}")
    in_degrees = crs is not None and is_geographic(crs)
    if in_degrees:
        east = _longitudes(east, north, extent)
    west, top, shape = _frame(east, north, cell, extent)
    try:
        limits.check_shape(*shape)
    except ValueError as error:
        raise ValueError(
            f"a cell of {cell:g} is too small, in the units of x and y: {error}"
        ) from None

    positions = np.stack([top - north, east - west], 1) / cell - 0.5
    if (
        not (np.abs(positions + 0.5 - np.array(shape) / 2) <= np.array(shape) / 2 + 1e-6)
        .all(1)
        .any()
    ):
        raise ValueError(
            f"no sample lies in the extent: x runs from {east.min():g} to {east.max():g}, "
            f"and y from {north.min():g} to {north.max():g}"
        )
    middle = top - cell * shape[0] / 2
    width = max(math.cos(math.radians(middle)), _LEAST_WIDTH) if in_degrees else 1.0
    if in_degrees:
        keywords.setdefault("spacing", (1.0, width))
    data = data if data.is_floating_point() else data.float()
    result, info = resample(data, positions, shape, weight, return_info=True, **keywords)
    result = result.reshape(-1, *shape)
    metadata = north_up(tuple(result.shape), west, top, cell, crs)
    if max_distance is None:
        return Image(result, None, metadata), info
    known = positions[data.reshape(-1, len(east)).isfinite().any(0).numpy(force=True)]
    cells = np.indices(shape).reshape(2, -1).T * (1, width)
    gaps, _ = KDTree(known * (1, width)).query(cells, distance_upper_bound=max_distance / cell)
    blank = torch.from_numpy(np.isinf(gaps).reshape(shape)).to(result.device).expand_as(result)
    result = result.masked_fill(blank, math.nan)
    return Image(result, None, replace(metadata, nodata=math.nan), blank), info


def _coordinates(values: ArrayLike, name: str) -> _Array:
    """In double precision, since single would round eastings to metres."""
    return as_finite(as_tensor(values, name).cpu().double(), name).numpy(force=True)


def _longitudes(east: _Array, north: _Array, extent: Sequence[float] | None) -> _Array:
    """Turned by whole circles, so as to lie in the extent, or not to part at the date line."""
    if np.abs(north).max() > 90 or np.abs(east).max() > 360:
        raise ValueError(
            f"crs is in degrees, but x reaches {np.abs(east).max():g} and y "
            f"{np.abs(north).max():g}; x is the longitude and y the latitude, or else crs should "
            "be a projection"
        )
    if extent is not None and len(extent) == 4:
        start = (extent[0] + extent[1]) / 2 - 180
        return (east - start) % 360 + start
    turns = [east, east % 360, (east + 180) % 360 - 180]
    return min(turns, key=lambda turn: np.ptp(turn) + 90 * (turn is not east))


def _frame(
    east: _Array, north: _Array, cell: float, extent: Sequence[float] | None
) -> tuple[float, float, tuple[int, int]]:
    """The west and north edges, and the numbers of rows and columns."""
    if extent is None:
        west, south = (cell * math.floor(round(v.min() / cell, 6)) for v in (east, north))
        right, top = (cell * math.ceil(round(v.max() / cell, 6)) for v in (east, north))
    elif len(extent) == 4 and np.isfinite(extent).all() and min(np.diff(extent)[::2]) > 0:
        west, right, south, top = extent
    else:
        raise ValueError(f"extent must be west, east, south and north, in that order, not {extent}")
    rows, columns = (max(math.ceil(round(s / cell, 6)), 1) for s in (top - south, right - west))
    return west, top, (rows, columns)
