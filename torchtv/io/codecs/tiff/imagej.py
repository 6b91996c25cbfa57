"""ImageJ's description: its calibration, and what of it holds for a result."""

import re
from collections.abc import Mapping

import numpy as np

from torchtv.io.pixels.revision import Basis, Revision, basis_of_value
from torchtv.io.units import in_last_unit

Fields = Mapping[str, object]

_TIFFFILE = "1.11a"  # the version that tifffile claims
_FUNCTION = r"cf c\d vunit zeroclip"  # from levels to values
_RULES = {
    "ImageJ images channels slices frames hyperstack mode loop [xyzt]?unit spacing finterval fps "
    "[xyz]origin min max Ranges Info": Basis.NOTHING,
    "LUTs Labels": Basis.AXES,
    "ROI Overlays Plot": Basis.GRID,
    "Properties": Basis.UNKNOWN,
}


def spacing(fields: Fields, density: tuple[float, float] | None) -> tuple[float, ...]:
    """In the unit of x. ImageJ leaves out a z step of 1, and tifffile one that is unknown."""
    y, x = density or (1.0, 1.0)
    stated = (abs(float(str(fields.get("spacing", 1)))) or 1.0, 1 / y, 1 / x)
    steps = in_last_unit(stated, [fields.get(f"{axis}unit", fields.get("unit")) for axis in "zyx"])
    is_unknown = "spacing" not in fields and fields.get("ImageJ") == _TIFFFILE and "unit" in fields
    return steps[is_unknown:]


def revised(fields: Fields, revision: Revision, dtype: np.dtype) -> dict[str, object]:
    """The fields for a result of this type."""
    factors = dict(zip(("yorigin", "xorigin"), revision.zoom, strict=True))
    factors |= dict.fromkeys(("min", "max", "Ranges"), revision.gain)  # the display's
    function = Basis.LEVELS
    if dtype.kind == "f":  # ImageJ applies it only to integers
        function, revision.changed = Basis.VALUES, revision.changed | Basis.VALUES
    elif fields.get("cf") == 0:  # a straight line
        function, factors["c1"] = Basis.NOTHING, 1 / revision.gain
    rules = _RULES | {_FUNCTION: function} if "cf" in fields else _RULES
    kept = {k: v for k, v in fields.items() if revision.keeps(k, rules, basis_of_value(v))}
    changed = (name for name, factor in factors.items() if name in kept and factor != 1)
    return kept | {name: (np.array(kept[name], float) * factors[name]).tolist() for name in changed}


def description(fields: Fields) -> str:
    """The text of the fields, but for those with capitals, which have a tag apart."""
    lines = ((k, v) for k, v in escaped(fields).items() if k == "ImageJ" or k.islower())
    return "".join(f"{k}={str(v).lower() if isinstance(v, bool) else v}\n" for k, v in lines)


def escaped(fields: Fields) -> dict[str, object]:
    """The description is ASCII, with Java's escapes. Info and labels have a tag apart."""

    def escape(text: str) -> str:
        return re.sub(r"[^\x00-\x7f]", lambda match: f"\\u{ord(match[0]):04X}", text)

    return {
        key: escape(value) if isinstance(value, str) and key not in ("Info", "Labels") else value
        for key, value in fields.items()
    }
