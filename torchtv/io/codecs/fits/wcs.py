"""A header's world coordinates, for the same sky on more pixels (Greisen and Calabretta 2002)."""

import math
import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from astropy.io.fits import Header

# Each card grows by these powers of the zoom, across and down.
_SIZES = {
    "XPIXELSZ XPIXSZ PIXSIZE1 SECPIX1 PIXSCAL1": (-1, 0),
    "YPIXELSZ YPIXSZ PIXSIZE2 SECPIX2 PIXSCAL2": (0, -1),
    "PIXAR_SR PIXAR_A2": (-1, -1),
    "PIXSCALE PIXELSCL PIXSCAL SECPIX": (-0.5, -0.5),
    "OVERSAMP DET_SAMP": (0.5, 0.5),
    "CNPIX1 XPIXELS": (1, 0),  # the Digitized Sky Survey's place on its plate
    "CNPIX2 YPIXELS": (0, 1),
}
_SCALES = ("PIXELSCL", "PIXSCALE", "PIXSCAL", "SECPIX")  # in seconds of arc
_ELEMENT = r"(?:(\d)_(\d)|00(\d)00(\d))"  # of a matrix, as it is and as it was once written

RESTATED = " ".join(
    [
        r"(CTYPE|CRVAL|CRPIX|CDELT|CUNIT|CROTA|CNAME|CRDER|CSYER)[12][A-Z]?",
        rf"(PC|CD){_ELEMENT}[A-Z]? P[VS]\d_\d+[A-Z]? PROJP\d (LON|LONG|LAT)POLE[A-Z]? WCS.*",
        r"[AB]P?_(ORDER|\d+_\d+) LTM\d_\d LTV\d WAT\d_\d+",
        r"PLT.* PPO\d AMD(RE)?[XY]\d+",
        *_SIZES,
    ]
)
"""The cards that are right after `zoom_header`."""


def zoom_header(header: "Header", across: float, down: float) -> None:
    """Restate every WCS, SIP, a plate solution, IRAF's physical pixels and the pixels' size."""
    zooms, keys = {1: across, 2: down}, list(header)
    found = (re.fullmatch(r"C(TYPE|RVAL|RPIX|DELT|D\d_)\d([A-Z]?)", key) for key in keys)
    for system in {match[2] for match in found if match}:
        _zoom_system(header, system, zooms)
    powers = {name: power for names, power in _SIZES.items() for name in names.split()}
    if any(re.fullmatch(r"LT(M[12]_|V)[12]", key) for key in keys):
        for axis, zoom in zooms.items():
            header[f"LTV{axis}"] = (header.get(f"LTV{axis}", 0.0) - 0.5) * zoom + 0.5
            header.setdefault(f"LTM{axis}_{axis}", 1.0)
    for key in dict.fromkeys(header):
        if sip := re.fullmatch(r"([AB])P?_(\d+)_(\d+)", key):
            own = across if sip[1] == "A" else down
            header[key] *= own / (across ** int(sip[2]) * down ** int(sip[3]))
        elif physical := re.fullmatch(r"LTM([12])_[12]", key):
            header[key] *= zooms[int(physical[1])]
        elif key in powers and (value := _number(header, key)):
            x, y = powers[key]
            header[key] = value * ((across * down) ** x if x == y else across**x * down**y)


def pixel_scale(header: "Header") -> tuple[float, float] | None:
    """A pixel's height and width on the sky, in seconds of arc."""
    is_sky = re.match("RA|DEC|.L(ON|AT)|..L[NT]", str(header.get("CTYPE1", "")))
    if is_sky and str(header.get("CUNIT1") or "deg").lower().startswith("deg"):
        columns = [[_element(header, row, column) for row in (1, 2)] for column in (2, 1)]
        height, width = (3600 * math.hypot(*column) for column in columns)
        if height and width:
            return height, width
    return next(((scale, scale) for key in _SCALES if (scale := _number(header, key))), None)


def oversampling(header: "Header") -> float | None:
    """How many of a psf's pixels lie along one of the detector's."""
    return _number(header, "OVERSAMP") or _number(header, "DET_SAMP")


def _number(header: "Header", key: str) -> float | None:
    try:
        return float(header[key])
    except (KeyError, TypeError, ValueError):
        return None


def _element(header: "Header", row: int, column: int) -> float:
    if "CD1_1" in header or "CD1_2" in header:
        return _number(header, f"CD{row}_{column}") or 0.0
    has_matrix = "PC1_1" in header or "PC1_2" in header
    step = _number(header, f"CDELT{row}") or float(has_matrix)
    turn = _number(header, f"PC{row}_{column}")
    return step * (float(row == column) if turn is None else turn)


def _zoom_system(header: "Header", system: str, zooms: dict[int, float]) -> None:
    matches = (re.fullmatch(rf"(PC|CD){_ELEMENT}{system}", key) for key in header)
    elements = {m[0]: (m[1], int(m[2] or m[4]), int(m[3] or m[5])) for m in matches if m}
    kinds = {kind for kind, _, _ in elements.values()}
    # CDELT follows PC, and TPV's polynomial. It takes the zoom only if they commute with that.
    projection = str(header.get(f"CTYPE1{system}"))[-3:]
    is_polynomial = projection in ("TPV", "TAN") and f"PV2_1{system}" in header
    is_in_pc = ("PC" in kinds and zooms[1] != zooms[2]) or (is_polynomial and kinds != {"CD"})
    for axis, zoom in zooms.items():
        centre, step = f"CRPIX{axis}{system}", f"CDELT{axis}{system}"
        header[centre] = (header.get(centre, 0.0) - 0.5) * zoom + 0.5
        if not is_in_pc and (step in header or kinds != {"CD"}):
            header[step] = header.get(step, 1.0) / zoom
        if is_in_pc and ("PC", axis, axis) not in elements.values():
            header[f"PC{axis}_{axis}{system}"] = 1 / zoom
    for key, (kind, _, column) in elements.items():
        if kind == "CD" or is_in_pc:
            header[key] /= zooms.get(column, 1)
