"""A TIFF file's tags, as `Metadata`."""

from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from torchtv.io.codecs.tiff import geotiff, imagej, ome
from torchtv.io.metadata import Metadata
from torchtv.io.pixels.axes import squeezed
from torchtv.io.pixels.levels import as_nodata
from torchtv.io.units import micrometres

# Document name, make, model, page name, date, artist, host computer and copyright.
TEXT_TAGS = (269, 271, 272, 285, 306, 315, 316, 33432)
XMP_TAG, NODATA_TAG = 700, 42113
_FOREIGN = {
    33628: "MetaMorph's tags",
    33560: "Olympus's tags",
    34118: "Zeiss's SEM tags",
    34361: "FluoView's tags",
    34412: "Zeiss's LSM tags",
    34680: "FEI's tags",
    34682: "FEI's tags",
    51123: "Micro-Manager's notes on each plane",
}
"""Where instruments state their scale and settings, in forms that are never written again."""
_UNITS_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}


def describe(file: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> Metadata:
    """The metadata of one image of an open file, with its samples as they are stored."""
    # By name, since Zarr refuses tifffile's `longlong` for int64.
    page, dtype = series.keyframe, np.dtype(series.dtype.name)
    axes, shape = _axes(series)
    density = _density(page)
    unit = RESUNIT(page.resolutionunit) if page.resolutionunit in list(RESUNIT) else RESUNIT.NONE
    per_inch = _UNITS_PER_INCH.get(unit)
    alphas = [i for i, kind in enumerate(page.extrasamples) if kind != EXTRASAMPLE.UNSPECIFIED]
    first_extra = page.samplesperpixel - len(page.extrasamples)
    is_ycbcr = page.photometric == PHOTOMETRIC.YCBCR
    native: dict[str, Any] = {
        "photometric": PHOTOMETRIC.RGB if is_ycbcr else page.photometric,
        "alpha_index": first_extra + alphas[0] if alphas else None,
        "density": density,
        "unit": unit,
        "compressed": page.compression != COMPRESSION.NONE,
        "tile": (page.tilelength, page.tilewidth) if page.is_tiled else None,
        "text": {code: page.tags.valueof(code) for code in TEXT_TAGS if code in page.tags},
        "foreign": [name for code, name in _FOREIGN.items() if code in page.tags],
        "geo": {code: page.tags.valueof(code) for code in geotiff.TAGS if code in page.tags},
    }
    spacing, length, optics = None, None, None
    if set(axes) <= set("YXS") and (mask := _mask_page(file, series)) is not None:
        native["mask"] = mask
    if series.kind in ("ome", "mmstack") and (xml := _ome_of(file)):
        spacing, optics = ome.spacing(xml), ome.optics(xml)
        length = "µm" if spacing else None
        native["ome" if series.kind == "ome" else "unfit_ome"] = xml
    elif series.kind == "imagej":
        native["imagej"] = dict(file.imagej_metadata or {})
        native["colormap"] = page.colormap
        spacing, length = imagej.spacing(native["imagej"], density), native["imagej"].get("unit")
        if native["imagej"].get("channels") == page.samplesperpixel > 1 and "C" not in axes:
            axes = axes.replace("S", "C")  # dyes, which ImageJ can store as colours
            native["photometric"] = PHOTOMETRIC.MINISBLACK
    elif series.kind == "shaped":
        notes = zip(file.series, file.shaped_metadata or (), strict=False)
        fields = next((own for other, own in notes if other is series), {}).items()
        native["shaped"] = {k: v for k, v in fields if k not in ("shape", "truncated")}
    if page.description and not (page.is_ome or page.is_imagej or page.is_shaped):
        native["description"] = page.description

    is_packed = dtype.kind in "bu" and isinstance(page.bitspersample, int)
    bit_depth = page.bitspersample if is_packed else 8 * dtype.itemsize
    xmp = page.tags.valueof(XMP_TAG)
    return Metadata(
        "tiff",
        dtype,
        bit_depth,
        axes,
        shape,
        icc_profile=page.iccprofile,
        xmp=xmp.encode() if isinstance(xmp, str) else xmp,
        resolution=(density[0] * per_inch, density[1] * per_inch) if density and per_inch else None,
        spacing=spacing and spacing[0 if "Z" in axes else -2 :],
        nodata=_nodata(page, dtype, bit_depth),
        premultiplied=EXTRASAMPLE.ASSOCALPHA in page.extrasamples,
        native=native,
        unit=length if micrometres(length) else None,
        optics=optics,
    )


def _ome_of(file: tifffile.TiffFile) -> str | None:
    xml = file.ome_metadata
    return xml if xml and "<BinaryOnly" not in xml and "Pixels" in xml else None


def _mask_page(file: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> int | None:
    """The index of the page in which GDAL marks the valid pixels of this image."""
    size = series.keyframe.imagelength, series.keyframe.imagewidth
    for page in (other.keyframe for other in file.series):
        if page.is_mask and not page.is_reduced and (page.imagelength, page.imagewidth) == size:
            return page.index if isinstance(page.index, int) and page.index else None
    return None


def _axes(series: tifffile.TiffPageSeries) -> tuple[str, tuple[int, ...]]:
    """The series' axes, without those of size 1 but always with rows and columns."""
    axes, shape = series.axes, series.shape
    if "Y" not in axes or "X" not in axes:
        axes, shape = "I" + series.keyframe.axes, (len(series), *series.keyframe.shape)
    return squeezed(axes, shape)


def _density(page: tifffile.TiffPage) -> tuple[float, float] | None:
    """Pixels per resolution unit, along y and x."""
    (y, y_units), (x, x_units) = (page.tags.valueof(code, (0, 0))[:2] for code in (283, 282))
    return (y / y_units, x / x_units) if y and y_units and x and x_units else None


def _nodata(page: tifffile.TiffPage, dtype: np.dtype, bit_depth: int) -> float | None:
    """The no-data value as a sample reads; ``None`` if no sample can hold it."""
    try:
        value = float(page.tags.valueof(NODATA_TAG, "").replace(",", "."))
    except ValueError:
        return None
    return as_nodata(value, dtype, bit_depth)
