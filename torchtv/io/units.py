"""Units of length, as ImageJ, OME, OME-Zarr and NIfTI spell them."""

import math
import re
from collections.abc import Sequence

_PREFIXES = {
    "k kilo": 1e9,
    "d deci": 1e5,
    "c centi": 1e4,
    "m milli": 1e3,
    r"u µ μ \u00b5 \u03bc micro": 1.0,  # ImageJ writes Java's escapes
    "n nano": 1e-3,
    "p pico": 1e-6,
    "f femto": 1e-9,
}
_FACTORS = {"": 1e6} | {name: size for names, size in _PREFIXES.items() for name in names.split()}
_OTHERS = {"micron": 1.0, "inch": 25400.0, "in": 25400.0, "foot": 304800.0, "ft": 304800.0}
_OTHERS |= dict.fromkeys(("angstrom", "å", r"\u00c5", r"\u212b"), 1e-4)


Number = float | str | None  # a setting as a file gives it


def positive(number: Number, unit: float = 1.0) -> float | None:
    """A setting that is absent, zero or mangled must not cost the image."""
    try:
        return value if 0 < (value := float(number or 0) * unit) < math.inf else None
    except ValueError:
        return None


def micrometres(unit: object) -> float | None:
    """How long a unit is; None for one that is no length, such as "pixel"."""
    name = str(unit).strip().lower()
    if metric := re.fullmatch(r"(.*?)(m|meters?|metres?)", name):
        return _FACTORS.get(metric[1], _OTHERS.get(name))
    return _OTHERS.get(name.removesuffix("s"))


def in_last_unit(steps: Sequence[float], units: Sequence[object]) -> tuple[float, ...]:
    """Distances along several axes, each given in its own unit, in that of the last axis."""
    sizes = [micrometres(unit) for unit in units]
    return tuple(
        step * (size / sizes[-1]) if size and sizes[-1] else step
        for step, size in zip(steps, sizes, strict=True)
    )
