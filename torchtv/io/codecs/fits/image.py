"""One image of a FITS file, with its header and the other HDUs."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchtv._base.warnings import DataWarning, warn
from torchtv.io import streams
from torchtv.io.codecs.fits import cards, companions, wcs
from torchtv.io.codecs.fits.units import Unit, calibration_of, load, packed, physical, read_units
from torchtv.io.extras import require
from torchtv.io.limits import Limits
from torchtv.io.metadata import Metadata, Pixels
from torchtv.io.pixels.axes import channels_first
from torchtv.io.pixels.revision import Basis, Revision

if TYPE_CHECKING:
    from astropy.io.fits import Header

_ARRAYS = ("", "npy", "nifti", "fits")  # sources whose first row is not known to be the top


def decode(path: Path, limits: Limits, hdu: int | str | None = None) -> Pixels:
    with _quietly():
        units = read_units(path, limits)
        index = _chosen(units, hdu, path)
        stored, header, is_tiled = load(units[index])
        weights, mask = companions.weights_of(units, index), companions.mask_of(units, index)
        facts = header.copy()
        if not units[0].shape:
            facts.extend(units[0].header, unique=True)
        shape = (*(side for side in stored.shape[:-2] if side > 1), *(1, *stored.shape)[-2:])
        axes = "AEHQTI"[: len(shape) - 2][:-1] + "I" * (len(shape) > 2) + "YX"
        axes = "SYX" if cards.is_colour(facts, shape) else axes
        pattern = cards.pattern_of(facts, shape)
        native = {
            "header": header,
            "units": units,
            "index": index,
            "is_tiled": is_tiled,
            "keeps_flagged": mask is not None,  # whose values are there, if doubtful
            "row_order": cards.row_order(facts),
            "pixel_scale": wcs.pixel_scale(facts),
            "oversampling": wcs.oversampling(facts),
        }
    calibration, nodata = calibration_of(header), None
    if stored.dtype.kind == "f":
        stored, nodata = physical(stored, header), math.nan
    elif isinstance(blank := header.get("BLANK"), int):
        nodata = blank * calibration[0] + calibration[1]

    def planes(array: np.ndarray) -> np.ndarray:
        return channels_first(array.reshape(shape), axes)

    metadata = Metadata(
        "fits",
        stored.dtype,
        8 * stored.itemsize,
        axes,
        shape,
        nodata=nodata,
        native=native,
        calibration=None if stored.dtype.kind == "f" else calibration,
        inverse_variance=None if weights is None else planes(weights),
        pattern=pattern,
    )
    return Pixels(planes(stored), None, metadata, None if mask is None else planes(mask))


def encode(path: Path, pixels: Pixels) -> None:
    fits, like = require("astropy.io.fits", "astro"), pixels.metadata
    stored = pixels.colour[0] if len(pixels.colour) == 1 else pixels.colour
    if stored.dtype.kind == "c":
        raise ValueError("FITS holds no complex images; write TIFF or NPY")
    stored = stored.astype({"b1": "u1", "f2": "f4"}.get(stored.dtype.str[1:], stored.dtype))
    units, index = like.native.get("units", []), like.native.get("index", 0)
    stored, scale = _scaled(stored, like)
    revision, header, contents = Revision.of(like, pixels.colour.shape), fits.Header(), [b""]
    with _quietly():
        if units:
            shape = (*units[index].shape[:-2], *stored.shape[-2:])[-len(units[index].shape) :]
            stored = stored.reshape(shape) if math.prod(shape) == stored.size else stored
            if len(units) > 1 and not _is_unchanged(units[index], stored, fits.Header(scale)):
                revision.changed |= Basis.VALUES
            contents = companions.revised(units, index, pixels.colour.shape[-2:], revision)
            header = cards.revised(like.native["header"], revision)
        _describe(header, like, stored.shape, is_colour=pixels.colour.shape[:-2] == (3,))
        is_tiled = like.native.get("is_tiled") or path.suffix.lower() == ".fz"
        contents[index] = packed(
            stored, header, scale, is_first=not index, is_tiled=is_tiled, is_alone=len(units) < 2
        )
    with streams.created(path) as file:
        file.writelines(contents)
    revision.warn(f"set aside, as HISTORY or under a name that starts with {companions.SET_ASIDE}")


@contextmanager
def _quietly() -> Iterator[None]:
    """Old headers break the standard in many ways that astropy tells of, and that do no harm."""
    exceptions = require("astropy.utils.exceptions", "astro")
    with warnings.catch_warnings(action="ignore", category=exceptions.AstropyWarning):
        yield


def _chosen(units: list[Unit], hdu: int | str | None, path: Path) -> int:
    images = [index for index, unit in enumerate(units) if unit.shape]
    listed = ", ".join(f"{index} ({units[index].name or 'no name'})" for index in images)
    if not images:
        raise ValueError("the FITS file holds no image, only tables or headers")
    if hdu is not None:
        wanted = [i for i in images if str(hdu).upper() in (str(i), units[i].name)]
        if not wanted:
            raise ValueError(f"no image is in HDU {hdu}; the images are in {listed}")
        return wanted[0]
    science = [i for i in images if units[i].name == "SCI"]
    science = science or [i for i in images if companions.is_science(units[i])] or images
    if len(science) > 1:
        warn(
            f"{path} has images in HDUs {listed}; {science[0]} is taken, and the others are left "
            "as they are. Choose with --hdu, or hdu= in Python",
            DataWarning,
        )
    return science[0]


def _scaled(stored: np.ndarray, like: Metadata) -> tuple[np.ndarray, dict[str, float]]:
    """The samples, and the cards that give them their values."""
    calibration, blank = like.calibration, like.nodata_level
    if like.is_normalised and like.format == "fits":  # values from 0 to 1 stay so
        middle = 2**15 if stored.itemsize == 2 else 0  # only bytes are unsigned in FITS
        stored = (stored - middle).view("i2") if middle else stored
        calibration = 1 / like.levels_per_unit, middle / like.levels_per_unit
        blank = None if blank is None else blank - middle
    if calibration is None or stored.dtype.kind == "f":
        return stored, {}
    scale = {} if calibration == (1, 0) else {"BSCALE": calibration[0], "BZERO": calibration[1]}
    return stored, scale | ({} if blank is None else {"BLANK": blank})


def _is_unchanged(unit: Unit, stored: np.ndarray, scale: "Header") -> bool:
    return np.array_equal(physical(*load(unit)[:2]), physical(stored, scale), equal_nan=True)


def _describe(header: "Header", like: Metadata, shape: tuple[int, ...], is_colour: bool) -> None:
    if like.format not in _ARRAYS:
        header["ROWORDER"] = "TOP-DOWN"
    if is_colour != cards.is_colour(header, shape):
        header["COLORSPC"] = "RGB" if is_colour else "Grayscale"
    if like.history:
        header.add_history(like.history.encode("ascii", "backslashreplace").decode())
