"""GeoTIFF's tags, and how they change when the pixel grid does."""

from typing import Any

import numpy as np

PIXEL_SCALE, TIE_POINTS, TRANSFORMATION, KEYS, RPC = 33550, 33922, 34264, 34735, 50844

# Each tag's type, as a struct code.
TAGS = {
    PIXEL_SCALE: "d",
    TIE_POINTS: "d",
    TRANSFORMATION: "d",
    KEYS: "H",
    34736: "d",  # the keys' numbers
    34737: "s",  # the keys' text
    42112: "s",  # GDAL's metadata
    RPC: "d",
}

_RASTER_TYPE_KEY, _PIXEL_IS_POINT = 1025, 2


def rescale(tags: dict[int, Any], zoom: tuple[float, float]) -> dict[int, Any]:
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
