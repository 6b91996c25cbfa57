"""The frames of an instance, each with the attributes that apply to it."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchtv.io.codecs.dicom import mosaic

if TYPE_CHECKING:
    from pydicom import Dataset

Scale = tuple[float, float]
"""A slope and an intercept, from stored numbers to the modality's values."""


@dataclass(frozen=True, eq=False)
class Frame:
    """One picture of a file.

    Attributes:
        groups: By an attribute's keyword, the functional group that states it for this frame.
        tile: The first pixel's place, if this is one of a mosaic's slices.
    """

    path: Path
    dataset: "Dataset"
    index: int
    groups: dict[str, "Dataset"]
    tile: np.ndarray | None = None

    def __str__(self) -> str:
        return f"frame {self.index + 1} of " * (count_frames(self.dataset) > 1) + self.path.name

    def holder(self, name: str) -> "Dataset":
        """The dataset that has this attribute, or that should have it."""
        return self.groups.get(name, self.dataset)

    def numbers(self, name: str) -> tuple[float, ...]:
        """An attribute's values; none if it is absent, empty or mangled."""
        try:
            values = np.array(self.holder(name).get(name), float, ndmin=1)
        except (ValueError, TypeError):
            return ()
        return tuple(values.tolist()) if np.isfinite(values).all() else ()

    def text(self, name: str) -> str:
        return str(self.holder(name).get(name) or "")

    @property
    def scale(self) -> Scale:
        if dose := self.numbers("DoseGridScaling"):
            return dose[0] or 1.0, 0.0
        slope, intercept = ((*self.numbers(f"Rescale{n}"), 0.0)[0] for n in ("Slope", "Intercept"))
        return slope or 1.0, intercept

    @property
    def plane(self) -> np.ndarray | None:
        """The first pixel's place, and the directions of a row and of a column, as three rows."""
        values = self.numbers("ImagePositionPatient") + self.numbers("ImageOrientationPatient")
        if len(values) != 9:
            return None
        plane = np.reshape(values, (3, 3))
        if self.tile is not None:
            plane[0] = self.tile
        elif len(offsets := self.numbers("GridFrameOffsetVector")) > self.index:  # a dose's planes
            plane[0] += (offsets[self.index] - offsets[0]) * np.cross(plane[1], plane[2])
        return plane


def count_frames(dataset: "Dataset") -> int:
    return int(dataset.get("NumberOfFrames") or 1)


def frames_of(dataset: "Dataset", path: Path) -> list[Frame]:
    if (tiles := mosaic.places(dataset)) is not None:
        return [Frame(path, dataset, n, {}, tile) for n, tile in enumerate(tiles)]
    shared = _groups((dataset.get("SharedFunctionalGroupsSequence") or [None])[0])
    own = list(dataset.get("PerFrameFunctionalGroupsSequence") or [])
    own += [None] * (count_frames(dataset) - len(own))
    return [Frame(path, dataset, n, shared | _groups(own[n])) for n in range(count_frames(dataset))]


def _groups(item: "Dataset | None") -> dict[str, "Dataset"]:
    groups = [e.value[0] for e in item or () if e.VR == "SQ" and e.value and not e.is_private]
    return {element.keyword: group for group in groups for element in group}
