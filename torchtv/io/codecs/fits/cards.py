"""What a header's cards say of the picture, and which of them still hold for a result."""

import re
from typing import TYPE_CHECKING

import numpy as np

from torchtv.io.codecs.fits import wcs
from torchtv.io.pixels.revision import Basis, Revision, basis_of_value

if TYPE_CHECKING:
    from astropy.io.fits import Header

_MOSAIC = "BAYERPAT COLORTYP [XY]BAYROFF BAYOFF[XY] BAYEROFF[XY]"
_RULES = {
    "BSCALE BZERO BLANK CHECKSUM DATASUM (DATA|GOOD)(MIN|MAX|MEAN) IRAF-M(IN|AX)": Basis.SUMMARY,
    r"(CTYPE|CRVAL|CRPIX|CDELT|CUNIT|CROTA|CNAME|CRDER|CSYER)[3-9][A-Z]?": Basis.AXES,
    wcs.RESTATED: Basis.NOTHING,
    # Distortions in tables or in pixels, and what gives sizes in pixels as text.
    rf"C[PQ](DIS|ERR).* D[PQ]\d.* D2IM.* NPOL.* AXISCORR {_MOSAIC} CCDSUM BINNING": Basis.GRID,
    # The structure, and then the observation: what, when, where, with what, and in what weather.
    r"SIMPLE XTENSION BITPIX NAXIS\d* EXTEND [PG]COUNT NEXTEND EXT(NAME|VER|LEVEL) COMMENT HISTORY "
    r".{0} BUNIT OBJECT ORIGIN OBSERVER TELESCOP INSTRUME DETECTOR FILTER.* .*ID .*NAME "
    r".*VER(SION)? PROGRAM PROPOSAL .*DATE.* .*TIME.* .*JD.* UTC? UT[-_].* L?M?ST "
    r"T(START|STOP|ELAPSE) EXP(OSURE|START|END|MID|NUM) XPOSURE NCOMBINE STACKCNT EQUINOX.? EPOCH "
    r"(.*[_-]|OBJCT|TEL|TARG|CRT)?(RA|DEC|HA|ALT|AZ)([_-].*)? ZD AIRMASS AM(START|END) ORIENTAT "
    r"PA_.* POSANGLE ROTAT.* OBSGEO.* SITE.* (LAT|LONG|ALT)(ITUDE|-OBS) .*ELEV.* (MOON|SUN).* "
    r".*TEMP.* .*HUMID.* PRESSURE DEWPOINT WIND(SP|DIR).* FOC(ALLEN|RATIO|US.*|POS) APT(DIA|AREA) "
    r"SATURATE PEDESTAL WAVE.* PHOT(PLAM|BW) REST(FREQ|FRQ|WAV).? VEL(REF|OSYS).? B(MAJ|MIN|PA) "
    r"MP_.* ESO\s(TEL|OBS|TPL|ADA)\s.*": Basis.NOTHING,
}


def pattern_of(header: "Header", shape: tuple[int, ...]) -> tuple[str, ...] | None:
    """A colour camera's filters, for the rows as they are stored. Siril reads the cards so."""
    letters = str(header.get("BAYERPAT") or header.get("COLORTYP") or "").strip().upper()
    if not re.fullmatch("[RGB]{4}|[RGB]{36}", letters) or is_colour(header, shape):
        return None
    side = 2 if len(letters) == 4 else 6
    filters = np.reshape(list(letters), (side, side))
    if row_order(header) == "BOTTOM-UP":  # the card describes the top of the picture
        filters = filters[(shape[-2] - 1 - np.arange(side)) % side]
    offsets = [int(header.get(f"{axis}BAYROFF") or 0) for axis in "YX"]
    return tuple("".join(row) for row in np.roll(filters, offsets, (0, 1)))


def row_order(header: "Header") -> str:
    return str(header.get("ROWORDER", "")).strip().upper()


def is_colour(header: "Header", shape: tuple[int, ...]) -> bool:
    """Three planes are red, green and blue if they say so, or come from a camera's software."""
    if len(shape) != 3 or shape[0] != 3:
        return False
    if space := header.get("COLORSPC") or header.get("CSPACE") or header.get("CTYPE3"):
        return "RGB" in str(space).upper()
    return "ROWORDER" in header or "BAYERPAT" in header


def revised(source: "Header", revision: Revision) -> "Header":
    """A copy for the result. Cards that may no longer hold become lines of its HISTORY."""
    header = source.copy()
    if Basis.GRID in revision.changed:
        wcs.zoom_header(header, *revision.zoom[::-1])
    lines, dropped = [], []
    for index, card in enumerate(header.cards):
        if Basis.AXES in revision.changed and re.fullmatch(_MOSAIC.replace(" ", "|"), card.keyword):
            dropped.append(index)  # the mosaic has been made a picture
        elif not revision.keeps(card.keyword, _RULES, basis_of_value(_value(header, index))):
            dropped.append(index)
            if card.keyword in revision.dropped:
                lines.append(f"source had {card.keyword} = {_value(header, index)!a}")
    for index in reversed(dropped):
        del header[index]
    for line in lines:
        header.add_history(line)
    return header


def _value(header: "Header", index: int) -> object:
    card = header.cards[index]
    card.verify("silentfix+ignore")
    return header[index]
