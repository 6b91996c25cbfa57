"""Frames put in order by their own geometry and keys, and checked to make regular volumes."""

import itertools
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchtv._base.warnings import DataWarning, warn
from torchtv.io.codecs.dicom.frames import Frame
from torchtv.io.codecs.dicom.mosaic import is_mosaic

_Key = tuple[tuple[float, ...] | str, ...]

# What tells apart the images of one place. All slices of a volume agree on the first kind.
_KINDS = (
    "EchoNumbers EchoTime EffectiveEchoTime TemporalPositionIdentifier TemporalPositionIndex "
    "ImageType FrameType"
)
_CLOCKS = (
    "AcquisitionNumber AcquisitionDate AcquisitionTime AcquisitionDateTime "
    "FrameAcquisitionDateTime TriggerTime NominalCardiacTriggerDelayTime FrameReferenceTime "
    "DimensionIndexValues"
)
_CONTRASTS = "InversionTime FlipAngle DiffusionBValue DiffusionGradientOrientation"
_PARALLEL = 1e-3  # in direction cosines
_SAME_PLACE, _OFF_THE_GRID = 0.1, 0.1  # of a pixel, and of the step between slices


@dataclass(frozen=True)
class Series:
    """Frames in the order of the stack.

    Attributes:
        axes, shape: The stack's, without rows and columns.
        spacing: Along (z, y, x), in millimetres.
        affine: From (x, y, z) indices to RAS millimetres.
        fault: Why no affine describes the frames, though they state their places.
    """

    frames: list[Frame]
    axes: str
    shape: tuple[int, ...]
    spacing: tuple[float, ...] | None
    affine: np.ndarray | None = None
    fault: str | None = None


def arrange(frames: list[Frame], path: Path) -> Series:
    """Slices go along their normal, and several echoes or times follow one another as volumes."""
    frames = sorted(frames, key=lambda frame: _key(frame, "InstanceNumber"))
    first = frames[0]
    pixel = first.numbers("PixelSpacing")
    pixel = pixel if len(pixel) == 2 and min(pixel) > 0 else ()
    thickness = (*first.numbers("SliceThickness"), 0.0)[0] or 1.0
    spacing = (thickness, *pixel) if pixel else None
    planes = {frame: plane for frame in frames if (plane := frame.plane) is not None}
    _check_copies(frames)
    if not planes:
        return Series(frames, "I", (len(frames),), spacing)
    if strays := _strays(frames, planes):
        fault = f"the plane of {_listed(strays)} differs from that of the other slices"
        if 2 * len(strays) < len(frames) - 1:
            warn(f"{path}: {fault}, so each is restored by itself, not as a volume", DataWarning)
        return Series(frames, "I", (len(frames),), spacing, fault=fault)

    _, along, down = planes[first]
    normal, near = np.cross(along, down), _SAME_PLACE * min(pixel or (1.0,))
    volumes = _volumes(_places(frames, {f: p[0] @ normal for f, p in planes.items()}, near))
    is_one_file = all(frame.dataset is first.dataset for frame in frames)
    if is_one_file and volumes == [frames[::-1]]:
        volumes = [frames]
    origins = np.array([[planes[frame][0] for frame in volume] for volume in volumes])
    count, depth = origins.shape[:2]
    frames, through = list(itertools.chain(*volumes)), thickness * normal
    if depth > 1:
        through = (origins[0, -1] - origins[0, 0]) / (depth - 1)
        thickness = float(np.median(np.abs(np.diff(origins[0] @ normal))))
    errors = np.linalg.norm(origins - origins[0, 0] - np.outer(range(depth), through), axis=-1)
    is_regular = errors.max() <= max(_OFF_THE_GRID * thickness * (depth > 1), near)
    problem = None if is_regular else _irregularity(volumes, origins @ normal, errors, near)
    if problem and depth > 1:
        warn(f"{path}: {problem}; the slices are restored as if evenly spaced", DataWarning)
    if is_mosaic(first.dataset) and first.tile is None:
        problem = f"{first} is a mosaic of slices, and has lost the private tags that place them"
    affine = None
    if pixel and not problem:
        affine = np.eye(4)
        affine[:3] = np.stack([pixel[1] * along, pixel[0] * down, through, origins[0, 0]], 1)
        affine = np.diag([-1, -1, 1, 1]) @ affine
    # The frames of an old multi-frame file all repeat the place of the first.
    axes = "IZ" if is_one_file and not first.groups and depth == 1 else "TZ"
    return Series(frames, axes, (count, depth), spacing and (thickness, *pixel), affine, problem)


def _key(frame: Frame, names: str) -> _Key:
    """Numbers sort as numbers, and what is no number after them as text."""
    key: list[tuple[float, ...] | str] = []
    for name in names.split():
        numbers = frame.numbers(name)
        key += [numbers, "" if numbers else frame.text(name)]
    return tuple(key)


def _listed(frames: Iterable[Frame]) -> str:
    names = [str(frame) for frame in frames]
    return ", ".join(names[:4]) + f" and {len(names) - 4} more" * (len(names) > 4)


def _check_copies(frames: list[Frame]) -> None:
    """Anonymisers may give all files one identifier, so a copy must agree in more than that."""
    names = f"SOPInstanceUID ImagePositionPatient InstanceNumber {_KINDS} {_CLOCKS}"
    seen: dict[_Key, Frame] = {}
    for frame in (f for f in frames if f.index == 0 and f.text("SOPInstanceUID")):
        if (other := seen.setdefault(_key(frame, names), frame)) is not frame:
            raise ValueError(f"{frame.path.name} is a copy of {other.path.name}; remove one")


def _strays(frames: list[Frame], planes: dict[Frame, np.ndarray]) -> list[Frame]:
    """The frames that have no place, or not the directions and the pixels that most have."""
    shapes = {
        f: np.r_[p[1], p[2], (*f.numbers("PixelSpacing"), 1, 1)[:2]] for f, p in planes.items()
    }
    usual = np.median(list(shapes.values()), axis=0)
    return [f for f in frames if f not in shapes or np.abs(shapes[f] - usual).max() > _PARALLEL]


def _places(frames: list[Frame], heights: dict[Frame, float], near: float) -> list[list[Frame]]:
    """The frames at each place, from the lowest up."""
    places: list[list[Frame]] = []
    for frame in sorted(frames, key=heights.__getitem__):
        if not places or heights[frame] - heights[places[-1][0]] > near:
            places.append([])
        places[-1].append(frame)
    return places


def _volumes(places: list[list[Frame]]) -> list[list[Frame]]:
    if all(len(place) == 1 for place in places):
        return [[place[0] for place in places]]
    names = f"{_KINDS} {_CLOCKS} {_CONTRASTS} InstanceNumber"
    keys = {frame: (_key(frame, names), frame.index) for place in places for frame in place}
    places = [sorted(place, key=keys.__getitem__) for place in places]
    if len(places) == 1:  # no volume can be shuffled
        return [[frame] for frame in places[0]]
    for one, other in itertools.chain(*map(itertools.pairwise, places)):
        if keys[one] == keys[other]:
            raise ValueError(
                f"{one} and {other} lie in one place, and no echo, time or number tells them "
                "apart; remove one"
            )
    usual = Counter(map(len, places)).most_common(1)[0][0]
    if odd := next((place for place in places if len(place) != usual), None):
        raise ValueError(
            f"most slices have {usual} image{'s' * (usual > 1)} each, but that of {_listed(odd)} "
            f"has {len(odd)}; a file is {'missing' if len(odd) < usual else 'one too many'}"
        )
    # A key that only differs from slice to slice says nothing about volumes.
    kinds = " ".join(n for n in _KINDS.split() if len({_key(f, n) for f in places[0]}) > 1)
    volumes = [list(volume) for volume in zip(*places, strict=True)]
    for volume in volumes:
        kind = Counter(_key(frame, kinds) for frame in volume).most_common(1)[0][0]
        if odd := [frame for frame in volume if _key(frame, kinds) != kind]:
            raise ValueError(
                f"the echo, time or type of {_listed(odd)} is not that of the other slices; a file "
                "is missing, or belongs elsewhere"
            )
    # Contrasts keep volumes whole, but their order is the scanner's, as in its table of gradients.
    return sorted(volumes, key=lambda v: _key(v[0], f"{_KINDS} {_CLOCKS} InstanceNumber"))


def _irregularity(
    volumes: list[list[Frame]], heights: np.ndarray, errors: np.ndarray, near: float
) -> str:
    gaps = np.abs(np.diff(heights[0]))
    if gaps.size and np.ptp(gaps) > near:
        usual = float(np.quantile(gaps, 0.5, method="lower"))
        at = int(np.abs(gaps - usual).argmax())
        return (
            f"{volumes[0][at]} and {volumes[0][at + 1]} lie {gaps[at]:.4g} mm apart, but other "
            f"slices {usual:.4g} mm: one is missing, or their spacing is uneven"
        )
    volume, at = divmod(int(errors.argmax()), errors.shape[1])
    return f"{volumes[volume][at]} lies {errors.max():.4g} mm aside from the other slices"
