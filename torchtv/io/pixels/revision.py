"""What a source's header may still say of a result.

A codec restates what it can, and asks `Revision.keeps` about everything else. Once the grid or the
levels have changed, only what its rules know to hold is kept. One warning names the rest.
"""

import enum
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from torchtv._base.warnings import DataWarning, warn
from torchtv.io.metadata import Metadata
from torchtv.io.pixels.axes import stored_shape

_MOST_NAMES = 40
# Text that is one number or two, with a unit at most, or that has a number as a field or an index.
_MEASURE = re.compile(
    r"^\s*[-+]?[\d.]+([eE][-+]?\d+)?([ ,x]+[-+]?[\d.]+)?\s*[^\d\s]{0,12}\s*$"
    r"|([=>\[{(]|\D:)[\s\"]*[-+.]?\d"
)


class Basis(enum.Flag):
    """What a statement in a header rests on."""

    NOTHING = 0
    GRID = enum.auto()  # the rows and columns
    LEVELS = enum.auto()  # what a stored number stands for
    AXES = enum.auto()  # the channels and slices
    VALUES = enum.auto()  # the values themselves, as their noise does
    SUMMARY = enum.auto()  # statistics, checksums and thumbnails, which always go, and unsaid
    UNKNOWN = GRID | LEVELS


Rules = Mapping[str, Basis]
"""Patterns of whole names, with blanks between them. The first rule that matches stands."""

_CAUSES = {
    Basis.GRID: "size",
    Basis.LEVELS: "scale of stored values",
    Basis.AXES: "channels or slices",
    Basis.VALUES: "values",
}


@dataclass
class Revision:
    """How a result differs from its source, and what has been dropped for that reason.

    Attributes:
        zoom: New rows and columns for each old one. The outer edges stay where they were.
        gain: New levels for each old one.
    """

    zoom: tuple[float, float] = (1.0, 1.0)
    gain: float = 1.0
    changed: Basis = Basis.NOTHING
    dropped: dict[str, Basis] = field(default_factory=dict)

    @classmethod
    def of(cls, like: Metadata, shape: tuple[int, ...], gain: float = 1.0) -> "Revision":
        """For samples of ``(C, [D,] H, W)``, alpha included, in place of those of ``like``."""
        revision = cls((shape[-2] / like.size("Y"), shape[-1] / like.size("X")), gain)
        if revision.zoom != (1, 1):
            revision.changed |= Basis.GRID
        if not math.isclose(gain, 1):
            revision.changed |= Basis.LEVELS
        if stored_shape(shape, like.axes, like.shape) is None:
            revision.changed |= Basis.AXES
        return revision

    def keeps(self, name: str, rules: Rules, otherwise: Basis = Basis.UNKNOWN) -> bool:
        """Whether the entry of this name still holds. If not, it is noted."""
        return self.holds(name, basis_of(name, rules, otherwise))

    def holds(self, name: str, basis: Basis) -> bool:
        """`keeps`, for an entry whose basis is known."""
        if basis & self.changed:
            self.dropped[name] = basis & self.changed
        return not basis & (self.changed | Basis.SUMMARY)

    def drop(self, name: str) -> None:
        """Note an entry that cannot be restated, whatever has changed."""
        self.dropped[name] = Basis.NOTHING

    def warn(self, fate: str = "left out") -> None:
        """Name all that was dropped."""
        if not self.dropped:
            return
        causes = [text for b, text in _CAUSES.items() if any(b & c for c in self.dropped.values())]
        names, more = list(self.dropped)[:_MOST_NAMES], len(self.dropped) - _MOST_NAMES
        cause = f"with its new {' and '.join(causes)}" if causes else "as it is written"
        listed = ", ".join(names) + f", and {more} more" * (more > 0)
        warn(f"what may not hold for the result, {cause}, is {fate}: {listed}", DataWarning)


def basis_of(name: str, rules: Rules, otherwise: Basis = Basis.UNKNOWN) -> Basis:
    found = (b for names, b in rules.items() if re.fullmatch(names.replace(" ", "|"), name))
    return next(found, otherwise)


def basis_of_value(value: object) -> Basis:
    """For an entry that no rule knows. Words hold; a number may be a length or a level."""
    if isinstance(value, bool) or value is None:
        return Basis.NOTHING
    return Basis.NOTHING if isinstance(value, str) and not _MEASURE.search(value) else Basis.UNKNOWN
