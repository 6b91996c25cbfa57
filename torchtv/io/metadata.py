"""What a file says about its pixels, in terms common to all formats."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

_Values = TypeVar("_Values", float, np.ndarray)

IMMERSIONS = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.47, "oil": 1.515}
"""The refractive indices of the usual media."""


def channel_axis(axes: str) -> str:
    """The letter of the channels. Beside RGB samples, ``C`` is one more axis of the stack."""
    return "S" if "S" in axes else "C"


@dataclass(frozen=True, eq=False)
class Sensor:
    """How a camera's raw values become a picture.

    Attributes:
        pattern: Rows of the upright filter pattern, such as ``("RG", "GB")``; ``None`` if the
            file already has three colours at each pixel.
        black_level: The stored value of no light, which reads as 0 (the filters' greatest).
        white_level: The stored value of a saturated pixel, which reads as 1.
        saturation: Where highlights actually clip, on the scale of the data.
        white_balance: Factors on red, green and blue that make grey neutral; the least is 1.
        colour_matrix: The ``(3, 3)`` map from balanced camera colours to linear sRGB.
    """

    pattern: tuple[str, ...] | None
    black_level: float
    white_level: float
    saturation: float
    white_balance: tuple[float, ...]
    colour_matrix: NDArray[np.float64]


@dataclass(frozen=True)
class Optics:
    """A microscope's settings. Wavelengths are in micrometres, one for each channel.

    Attributes:
        na: The objective's numerical aperture.
        immersion: The refractive index between the lens and the coverslip.
    """

    na: float | None = None
    immersion: float | None = None
    emission: tuple[float | None, ...] = ()
    excitation: tuple[float | None, ...] = ()


@dataclass(frozen=True, eq=False)
class Metadata:
    """Everything in an image file but its pixels, restated for the upright image.

    Attributes:
        format: ``"png"``, ``"jpeg"``, ``"tiff"``, ``"npy"``, ``"raw"``, ...
        dtype: The type of the stored samples.
        bit_depth: Bits per sample: 12, say, in a ``uint16``.
        axes: A letter for each stored axis, in the file's order. ``Y`` and ``X`` are rows and
            columns; ``S``, or else ``C``, is channels; any others (``Z`` depth, ``T`` time, ``I``
            pages) are folded into the depth axis of the data.
        shape: The size of each stored axis, alpha included.
        resolution: Pixels per inch, along rows (y) and columns (x).
        spacing: Distances between samples in the file's own unit, along (z, y, x), or along (y, x)
            if the file states no distance between slices.
        nodata: The value that marks pixels without a measurement, on the scale of the data.
        premultiplied: Whether colours are stored multiplied by alpha.
        sensor: A camera raw file's calibration.
        unit: The unit of `spacing`, such as ``"µm"``, if the file names one.
        calibration: For integers that stand for physical values, as in FITS, NIfTI and DICOM, the
            slope and intercept: the data is ``slope * stored + intercept``.
        optics: What a microscope's file says of its lens and dyes.
        affine: For a scan, the ``(4, 4)`` map from (x, y, z) indices to the scanner's RAS axes.
        inverse_variance: Each sample's, if the file has a map of weights or errors beside it.
        history: What was done to a result, for the formats that record it.
        pattern: The rows of a colour camera's filters, if a FITS file holds its mosaic.
        native: Tags and chunks that only a file of the same format can hold. Its keys are private.
    """

    format: str
    dtype: np.dtype
    bit_depth: int
    axes: str
    shape: tuple[int, ...]
    icc_profile: bytes | None = field(default=None, repr=False)
    exif: bytes | None = field(default=None, repr=False)
    xmp: bytes | None = field(default=None, repr=False)
    resolution: tuple[float, float] | None = None
    spacing: tuple[float, ...] | None = None
    nodata: float | None = None
    premultiplied: bool = False
    sensor: Sensor | None = None
    native: dict[str, Any] = field(default_factory=dict, repr=False)
    unit: str | None = None
    calibration: tuple[float, float] | None = None
    optics: Optics | None = None
    affine: NDArray[np.float64] | None = field(default=None, repr=False)
    inverse_variance: np.ndarray | None = field(default=None, repr=False)
    history: str | None = None
    pattern: tuple[str, ...] | None = None

    def size(self, letters: str) -> int:
        """The product of the sizes of the named axes; 1 if there is none of them."""
        return math.prod(
            n for axis, n in zip(self.axes, self.shape, strict=True) if axis in letters
        )

    @property
    def full_scale(self) -> float:
        """How many of the file's own levels lie between 0 and 1 in the data."""
        if self.sensor is not None:
            return self.sensor.white_level - self.sensor.black_level
        return self.levels_per_unit if self.is_normalised else 1.0

    @property
    def is_normalised(self) -> bool:
        """Whether the data runs from 0 to 1 over the levels of an unsigned integer."""
        return self.dtype.kind == "u" and self.calibration is None

    @property
    def levels_per_unit(self) -> float:
        """By how much the stored number grows when the data grows by 1."""
        if self.calibration is not None:
            return 1 / self.calibration[0]
        return 2.0**self.bit_depth - 1 if self.is_normalised else 1.0

    def to_levels(self, values: _Values) -> _Values:
        """The stored numbers for these values of the data, before any rounding."""
        return (values - (self.calibration or (1, 0))[1]) * self.levels_per_unit

    @property
    def nodata_level(self) -> float | None:
        """`nodata` as it is stored."""
        if self.nodata is None:
            return None
        level = self.to_levels(self.nodata)
        is_whole = self.dtype.kind in "ui" or self.calibration is not None
        return round(level) if is_whole and math.isfinite(level) else level


class Pixels(NamedTuple):
    """What a format's decoder returns: upright samples, still in the stored type."""

    colour: np.ndarray  # (C, H, W) or (C, D, H, W)
    alpha: np.ndarray | None  # the same without C
    metadata: Metadata
    mask: np.ndarray | None = None  # (1 or C, H, W): what a mask beside the samples calls missing
