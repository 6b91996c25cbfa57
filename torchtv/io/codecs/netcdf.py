"""A netCDF variable as a GeoTIFF's bands, through rasterio. GDAL knows the CF conventions."""

import math
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy.io
import tifffile

from torchtv._base.warnings import DataWarning, warn
from torchtv.io.codecs.series import choose
from torchtv.io.codecs.tiff import georeference, geotiff
from torchtv.io.errors import CUT_OFF
from torchtv.io.extras import require
from torchtv.io.limits import Limits
from torchtv.io.metadata import Metadata, Pixels

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

# The attributes that still hold once the values are unpacked: names, units, and each band's place.
_KEPT = re.compile(r"NETCDF_.*|(.*#)?(long_name|standard_name|units|calendar)")


def decode(path: Path, limits: Limits, series: int | str | None = None) -> Pixels:
    """Values are floats in the variable's units, north up. Each time or level is a band."""
    rasterio = require("rasterio", "geo")
    _check_complete(path)
    unplaced = rasterio.errors.NotGeoreferencedWarning
    with rasterio.Env(), warnings.catch_warnings(action="ignore", category=unplaced):
        with rasterio.open(source := path.resolve(), driver="netCDF") as file:
            names = [name.rpartition(":")[2] for name in file.subdatasets]
            names = names or [
                file.tags(band).get("NETCDF_VARNAME", "") for band in file.indexes[:1]
            ]
        names = [name for name in names if not name.endswith(("_bnds", "_bounds"))]
        with rasterio.open(f'NETCDF:"{source}":{names[choose(path, names, series)]}') as variable:
            limits.check_shape(*variable.shape, channels=variable.count)
            stored = variable.read(masked=True)
            values = stored.astype(np.promote_types(stored.dtype, np.float32)).filled(np.nan)
            values *= variable.scales[0]
            values += variable.offsets[0]
            tags = _tags(variable)
            if variable.transform.is_identity:
                warn(f"{path} has no regular grid, so the result is not georeferenced", DataWarning)
            elif variable.crs and geotiff.KEYS not in tags:
                warn(f"{path} has a coordinate system that GeoTIFF cannot state", DataWarning)
    axes = "YX" if len(values) == 1 else "SYX"
    native = {"geo": tags, "compressed": True, "photometric": tifffile.PHOTOMETRIC.MINISBLACK}
    shape, bits = values.shape[-len(axes) :], 8 * values.itemsize
    metadata = Metadata("netcdf", values.dtype, bits, axes, shape, nodata=math.nan, native=native)
    return Pixels(values, None, metadata)


def _tags(variable: "DatasetReader") -> geotiff.Tags:
    notes = [
        {key: value for key, value in variable.tags(band).items() if _KEPT.fullmatch(key)}
        for band in (0, *variable.indexes)
    ]
    return georeference.gdal_tags(variable.crs, variable.transform, notes)


def _check_complete(path: Path) -> None:
    """The netCDF library reads the lost end of a classic file as zeros. SciPy notices."""
    with path.open("rb") as file:
        if file.read(4) in (b"CDF\x01", b"CDF\x02"):
            file.seek(0)
            try:
                scipy.io.netcdf_file(file, mmap=True).close()
            except (ValueError, IndexError):
                raise ValueError(CUT_OFF) from None
