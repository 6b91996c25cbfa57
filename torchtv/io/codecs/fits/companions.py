"""The extensions that go with an image: maps of its noise, masks, and whatever else."""

import re

import numpy as np

from torchtv._base.warnings import DataWarning, warn
from torchtv.io.codecs.fits import cards
from torchtv.io.codecs.fits.units import Unit, calibration_of, load, packed, physical
from torchtv.io.pixels.revision import Basis, Revision
from torchtv.io.pixels.variance import inverse_variance

SET_ASIDE = "ORIG_"

_POWERS = {
    **dict.fromkeys(("WHT", "WGT", "WEIGHT", "WEIGHTS", "IVAR", "INVVAR", "InverseVariance"), 1),
    **dict.fromkeys(("VAR", "VARIANCE", "STAT", "VarianceUncertainty"), -1),
    **dict.fromkeys(("ERR", "ERROR", "SIGMA", "RMS", "UNCERT", "StdDevUncertainty"), -2),
}
"""Names, and astropy's UTYPEs, of maps of the noise, with the power that is an inverse variance."""

_MASKS = ("DQ", "PIXELDQ", "MASK", "MSK", "BPM", "BADPIX", "FLAGS", "QUALITY")
_SHARED = ("WCSDVARR", "D2IMARR", "WCS-TABLE")  # tables of coordinates, which only cards invoke
_BAD_PLANES = ("MP_BAD", "MP_SAT", "MP_CR", "MP_NO_DATA")  # of Rubin's masks, which mark stars too


def is_science(unit: Unit) -> bool:
    is_known = _is_noise(unit) or unit.name in (*_MASKS, *_SHARED, "AREA")
    return bool(unit.shape) and not is_known and not unit.name.startswith(SET_ASIDE)


def weights_of(units: list[Unit], index: int) -> np.ndarray | None:
    """Each sample's inverse variance, if an extension tells it."""
    for unit in _beside(units, index):
        if unit.name in _POWERS and unit.shape == units[index].shape:
            stored, header, _ = load(unit)
            values = physical(stored, header).astype(float)
            power = _POWERS.get(header.get("UTYPE"), _POWERS[unit.name])
            if (np.isfinite(values) & (values > 0)).any():  # an empty one is a placeholder
                variances = values * np.abs(values) if power == -2 else values
                return inverse_variance(variances, power == 1, unit.shape)
    return None


def mask_of(units: list[Unit], index: int) -> np.ndarray | None:
    """The samples that an extension flags as bad."""
    bad = np.zeros(units[index].shape, bool)
    for unit in (unit for unit in _beside(units, index) if unit.name in _MASKS):
        stored, header, _ = load(unit)
        flags = np.nan_to_num(physical(stored, header), nan=1).astype(np.int64)
        if planes := [header[name] for name in _BAD_PLANES if name in header]:
            flags &= sum(1 << plane for plane in planes)
        elif str(units[0].header.get("TELESCOP")).upper() == "JWST":
            flags &= 1  # DO_NOT_USE; the other bits only inform
        if (share := np.count_nonzero(flags) / flags.size) > 0.5:
            warn(
                f"{unit.name} flags {share:.0%} of the pixels, so it may mark the good ones, and "
                "is not used; to ignore pixels, give a weight map that is 0 there",
                DataWarning,
            )
        else:
            bad |= flags != 0
    return bad if bad.any() else None


def revised(
    units: list[Unit], index: int, size: tuple[int, ...], revision: Revision
) -> list[bytes]:
    """Each other HDU's bytes, beside a result of this height and width.

    Masks follow a zoom. What may no longer hold keeps its content, under a name that says so.
    """
    own, beside, contents = units[index], _beside(units, index), []
    is_zoomed, is_only = Basis.GRID in revision.changed, sum(map(is_science, units)) == 1
    for at, unit in enumerate(units):
        is_beside = any(unit is other for other in beside)
        if at == index:
            contents.append(b"")
            continue
        if is_zoomed and is_beside and unit.name in _MASKS:
            contents.append(_zoomed(unit, size, revision, is_first=not at))
            continue
        if not at and not unit.shape:  # a header that the image inherits
            if is_zoomed and is_only:
                unit = unit.with_header(cards.revised(unit.header, revision))
        elif not revision.holds(f"extension {unit.name or at}", _basis(unit, own, is_beside)):
            header = unit.header
            header["EXTNAME"] = SET_ASIDE + (unit.name or str(at))
            unit = unit.with_header(header)
        contents.append(unit.text + unit.data)
    return contents


def _is_noise(unit: Unit) -> bool:
    return unit.name in _POWERS or bool(re.match("(VAR|ERR)_|NOISE", unit.name))


def _beside(units: list[Unit], index: int) -> list[Unit]:
    """The images of the same version and size. None goes with a map that is itself restored."""
    own = units[index]
    shapes = (own.shape, own.shape[-2:]) if is_science(own) else ()
    return [u for u in units if u is not own and u.version == own.version and u.shape in shapes]


def _basis(unit: Unit, own: Unit, is_beside: bool) -> Basis:
    if is_beside and _is_noise(unit):
        return Basis.VALUES | Basis.GRID
    is_apart = unit.shape and (unit.version != own.version or "CRVAL1" in unit.header)
    is_inert = not unit.data or unit.name in _SHARED or unit.name.startswith(SET_ASIDE)
    return Basis.NOTHING if is_apart or is_inert else Basis.GRID


def _zoomed(unit: Unit, size: tuple[int, ...], revision: Revision, is_first: bool) -> bytes:
    stored, header, is_tiled = load(unit)
    for axis, count in zip((-2, -1), size, strict=True):
        nearest = ((np.arange(count) + 0.5) * stored.shape[axis] / count).astype(int)
        stored = stored.take(nearest, axis)
    scale = dict(zip(("BSCALE", "BZERO"), calibration_of(header), strict=True))
    return packed(
        stored,
        cards.revised(header, revision),
        scale if "BZERO" in header or "BSCALE" in header else {},
        is_first=is_first,
        is_tiled=is_tiled,
        is_alone=False,
    )
