"""Georeferencing in files beside a picture: a world file, and the system in .prj or .aux.xml."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from torchtv._base.warnings import DataWarning, warn
from torchtv.io.metadata import Metadata
from torchtv.io.pixels.orientation import TRANSPOSED, upright

HAS_WORLD = ("png", "jpeg", "tiff")
"""The written formats beside which map programs look for one."""


@dataclass(frozen=True, eq=False)
class World:
    """Where a picture lies.

    Attributes:
        frame: The ``(2, 3)`` map to x and y from (across, down, 1), both of which run from 0 to 1
            between the picture's edges. So it holds for any zoom.
        system: The coordinate system, as GDAL's element.
        prj: The same, as ESRI's file.
    """

    frame: NDArray[np.float64]
    system: ElementTree.Element | None
    prj: bytes | None


def find(path: Path, metadata: Metadata) -> World | None:
    """What the files beside a picture say, for the upright picture."""
    auxiliary = ElementTree.Element("PAMDataset")
    try:
        if (other := _auxiliary_name(path)).is_file():
            auxiliary = ElementTree.parse(other).getroot()
        if numbers := auxiliary.findtext("GeoTransform"):  # which GDAL takes first
            matrix = np.array(numbers.split(","), float).reshape(2, 3)[:, [1, 2, 0]]
        elif found := next(filter(Path.is_file, _world_names(path)), None):
            numbers = (other := found).read_text("utf-8-sig").replace(",", ".")
            matrix = np.array(numbers.split()[:6], float).reshape(3, 2).T
            matrix[:, 2] -= matrix[:, :2].sum(axis=1) / 2  # from the first pixel's centre
        else:
            return None
    except (ValueError, ElementTree.ParseError):
        warn(f"{other} is damaged, so the result is not georeferenced by it", DataWarning)
        return None
    # The numbers speak of the stored grid. Its corners are turned as the picture was.
    turn = metadata.native.get("orientation", 1)
    height, width = (metadata.size(axis) for axis in ("XY" if turn in TRANSPOSED else "YX"))
    stored = np.array(np.broadcast_arrays([0, width], [[0], [height]], 1))
    corners = upright(np.tensordot(matrix, stored, 1), turn)
    origin = corners[:, 0, 0]
    frame = np.stack([corners[:, 0, 1] - origin, corners[:, 1, 0] - origin, origin], axis=1)
    prj = path.with_suffix(".prj")
    return World(frame, auxiliary.find("SRS"), prj.read_bytes() if prj.is_file() else None)


def companions(path: Path, world: World, height: int, width: int) -> dict[Path, bytes]:
    """The files that put a picture of this name and size in the same place."""
    matrix = world.frame / (width, height, 1)
    centred = np.c_[matrix[:, :2], matrix @ (0.5, 0.5, 1)]
    files = {
        _world_names(path)[0]: "".join(f"{v!r}\n" for v in centred.T.ravel().tolist()).encode()
    }
    # An old one would overrule the world file. What else it holds stays.
    if (other := _auxiliary_name(path)).exists() or world.system is not None:
        root = ElementTree.Element("PAMDataset")
        with suppress(FileNotFoundError, ElementTree.ParseError):
            root = ElementTree.parse(other).getroot()
        root[:] = [entry for entry in root if entry.tag not in ("SRS", "GeoTransform")]
        root.extend([] if world.system is None else [world.system])
        numbers = ", ".join(map(repr, matrix[:, [2, 0, 1]].ravel().tolist()))
        ElementTree.SubElement(root, "GeoTransform").text = numbers
        files[other] = ElementTree.tostring(root)
    if world.prj is not None:
        if not (prj := path.with_suffix(".prj")).exists():
            files[prj] = world.prj
        elif prj.read_bytes() != world.prj:  # it may be a shapefile's
            warn(f"{prj} names another coordinate system, and is left as it is", DataWarning)
    return files


def _world_names(path: Path) -> list[Path]:
    """Beside a.tif: a.tfw, a.tifw and a.wld, in either case."""
    own = path.suffix.lower()
    suffixes = [f"{own[:2]}{own[-1]}w", f"{own}w", ".wld"] if own else [".wld"]
    return [path.with_suffix(case(s)) for s in suffixes for case in (str.lower, str.upper)]


def _auxiliary_name(path: Path) -> Path:
    return path.with_name(f"{path.name}.aux.xml")
