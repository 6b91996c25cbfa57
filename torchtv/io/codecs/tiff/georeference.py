"""The georeferencing of a new grid. GDAL, through rasterio, knows the coordinate systems."""

import io
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import tifffile

from torchtv.io.codecs.tiff import geotiff
from torchtv.io.extras import require
from torchtv.io.metadata import Metadata

if TYPE_CHECKING:
    from rasterio import Affine
    from rasterio.crs import CRS


def is_geographic(crs: str) -> bool:
    """Whether a system's coordinates are longitude and latitude."""
    return bool(_system(crs).is_geographic)


def north_up(
    shape: tuple[int, ...], west: float, north: float, cell: float, crs: str | None
) -> Metadata:
    """The metadata of a `(C, H, W)` GeoTIFF of floats with this corner and these square cells."""
    tags: geotiff.Tags = {} if crs is None else _keys(crs)
    tags[geotiff.PIXEL_SCALE] = (cell, cell, 0.0)
    tags[geotiff.TIE_POINTS] = (0.0, 0.0, 0.0, west, north, 0.0)
    axes = "YX" if shape[0] == 1 else "SYX"
    native = {"geo": tags, "compressed": True, "photometric": tifffile.PHOTOMETRIC.MINISBLACK}
    return Metadata("tiff", np.dtype("float32"), 32, axes, shape[-len(axes) :], native=native)


def _system(crs: str) -> "CRS":
    rasterio = require("rasterio", "geo")
    try:
        with rasterio.Env():  # or GDAL prints its own errors
            system = rasterio.crs.CRS.from_string(f"EPSG:{crs}" if crs.isdigit() else crs)
    except ValueError as error:
        raise ValueError(
            f"crs {crs!r} is no coordinate system, such as EPSG:4326 ({error})"
        ) from None
    return system


def _keys(crs: str) -> geotiff.Tags:
    tags = gdal_tags(_system(crs), require("rasterio", "geo").Affine(2, 0, 0, 0, -2, 0))
    if geotiff.KEYS not in tags:
        raise ValueError(
            f"GeoTIFF cannot state the system {crs!r}; leave crs out, and assign it in your GIS"
        )
    return tags


def gdal_tags(
    system: "CRS | None", place: "Affine", notes: Sequence[Mapping[str, str]] = ({}, {})
) -> geotiff.Tags:
    """The tags in which GDAL states a grid, read from a file of one pixel.

    ``notes`` has the attributes of the whole, and then those of each band.
    """
    with require("rasterio", "geo").MemoryFile() as file:
        size = {"width": 1, "height": 1, "count": len(notes) - 1, "dtype": "uint8"}
        with file.open(driver="GTiff", crs=system, transform=place, **size) as pixel:
            for band, attributes in enumerate(notes):
                pixel.update_tags(band, **attributes)
        with tifffile.TiffFile(io.BytesIO(file.read())) as tiff:
            tags = tiff.pages.first.tags
            return {code: tags.valueof(code) for code in geotiff.TAGS if code in tags}
