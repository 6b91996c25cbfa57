"""GeoTIFF's tags, and how they change with the pixel grid and the stored levels."""

from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchtv.io.pixels.revision import Basis, Revision, basis_of_value

Tags = dict[int, Any]  # text or numbers, by code

PIXEL_SCALE, TIE_POINTS, TRANSFORMATION, KEYS, RPC = 33550, 33922, 34264, 34735, 50844
GDAL_METADATA = 42112

# Each tag's type, as a struct code.
TAGS = {
    PIXEL_SCALE: "d",
    TIE_POINTS: "d",
    TRANSFORMATION: "d",
    KEYS: "H",
    34736: "d",  # the keys' numbers
    34737: "s",  # the keys' text
    GDAL_METADATA: "s",
    RPC: "d",
}

_RASTER_TYPE_KEY, _PIXEL_IS_POINT = 1025, 2
_RULES = {
    "STATISTICS_.*": Basis.SUMMARY,
    "(?i:.*(date|time|year|wavelength|fwhm|azimuth|elevation|zenith|angle|cloud|version).*) "
    "(?i:(.*_)?(id|name|path|row|orbit|title|history|source)) TIFFTAG_.*": Basis.NOTHING,
    "(?i:.*(scale|offset|fill|missing|valid|range|gain|bias|mult|_add|units?).*)": Basis.LEVELS,
}


def revised(tags: Tags, revision: Revision, bands: int) -> Tags:
    """The tags of a result. A band's value is ``SCALE * level + OFFSET``, and stays so."""
    if not tags:
        return tags
    try:
        root = ElementTree.fromstring(tags.get(GDAL_METADATA, "<GDALMetadata/>"))
    except (ElementTree.ParseError, TypeError):
        if revision.holds("GDAL_METADATA", Basis.UNKNOWN):
            return _rescaled(tags, revision.zoom)
        root = ElementTree.Element("GDALMetadata")
    before = ElementTree.tostring(root)
    for item in list(root):
        is_restated = item.get("role") is not None  # a band's scale, offset, unit or name
        if not (
            is_restated or revision.keeps(item.get("name", ""), _RULES, basis_of_value(item.text))
        ):
            root.remove(item)
    if Basis.LEVELS in revision.changed:
        scales = {item.get("sample", "0"): item for item in root if item.get("role") == "scale"}
        for band in map(str, range(bands)):
            if band not in scales:
                facts = {"name": "SCALE", "sample": band, "role": "scale"}
                scales[band] = ElementTree.SubElement(root, "Item", facts)
            scales[band].text = repr(float(scales[band].text or 1) / revision.gain)
    if ElementTree.tostring(root) != before:
        tags = tags | {GDAL_METADATA: ElementTree.tostring(root, "unicode")}
    return _rescaled(tags, revision.zoom)


def _rescaled(tags: Tags, zoom: tuple[float, float]) -> Tags:
    """The tags of the same ground covered by ``zoom`` times as many rows and columns."""
    if zoom == (1, 1):
        return tags
    keys = np.reshape(tags.get(KEYS, ()), (-1, 4))[1:]
    from_centre = any(k == _RASTER_TYPE_KEY and v == _PIXEL_IS_POINT for k, _, _, v in keys)
    # Raster coordinates (x, y) become factor * old + shift; they count from a corner or a centre.
    factor = np.array(zoom[::-1])
    shift = (factor - 1) / 2 if from_centre else np.zeros(2)

    changed = {code: np.array(tags[code], float) for code in tags if TAGS[code] == "d"}
    if PIXEL_SCALE in changed:
        changed[PIXEL_SCALE][:2] /= factor
    if TIE_POINTS in changed:
        points = changed[TIE_POINTS].reshape(-1, 6)
        points[:, :2] = factor * points[:, :2] + shift
    if TRANSFORMATION in changed:
        matrix = changed[TRANSFORMATION].reshape(4, 4)
        matrix[:, :2] /= factor
        matrix[:, 3] -= matrix[:, :2] @ shift
    if RPC in changed:
        # The offsets and scales of line and sample, which always count from pixel centres.
        changed[RPC][2:4] = (changed[RPC][2:4] + 0.5) * zoom - 0.5
        changed[RPC][7:9] *= zoom
    return tags | {code: tuple(values.ravel().tolist()) for code, values in changed.items()}
