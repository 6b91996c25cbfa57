"""An instance's attributes, for another grid or other stored numbers."""

from typing import TYPE_CHECKING

import numpy as np

from torchtv.io.codecs.dicom import mosaic
from torchtv.io.codecs.dicom.frames import Frame, Scale
from torchtv.io.extras import require
from torchtv.io.pixels.levels import level_range
from torchtv.io.pixels.revision import Basis, Revision, basis_of

if TYPE_CHECKING:
    from pydicom import DataElement, Dataset

_SPACINGS = (
    "PixelSpacing ImagerPixelSpacing NominalScannedPixelSpacing ImagePlanePixelSpacing "
    "ReconstructionPixelSpacing"
)
_RULES = {
    "(Smallest|Largest).*PixelValue.* IconImageSequence HistogramSequence ModalityLUTSequence "
    "(Double)?(Float)?PixelData ExtendedOffsetTable.* EncapsulatedPixelDataValueTotalLength "
    "DigitalSignaturesSequence MACParametersSequence PixelPadding.* PlanarConfiguration "
    "DataSetTrailingPadding": Basis.SUMMARY,
    # What is restated, and what is in the modality's values or the patient's millimetres.
    f"{_SPACINGS} SequenceOfUltrasoundRegions Rows Columns PixelAspectRatio Bits(Allocated|Stored) "
    "HighBit PixelRepresentation SamplesPerPixel NumberOfFrames Frame(Increment|Dimension)Pointer "
    "Rescale.* Window.* VOILUTSequence Dose.* GridFrameOffsetVector SpacingBetweenSlices "
    "PixelBandwidth AcquisitionMatrix PixelIntensityRelationship(Sign)? LossyImage.* ICCProfile "
    "DetectorElement.* UltrasoundColorDataPresent": Basis.NOTHING,
    ".*PaletteColor.* RealWorldValueMappingSequence PixelIntensityRelationshipLUTSequence "
    "PixelComponent.*": Basis.LEVELS,
    ".*Shutter.* Collimator(Shape|.*Edge) .*OfThe(Polygonal|Circular).* "
    ".*OfCircular.* FieldOfViewOrigin MaskSubtractionSequence TotalPixelMatrix.* "
    "PlanePositionSlideSequence .*ReferenceCoordinates GraphicData RTImagePosition "
    "ExposureControlSensingRegionsSequence PositionOfIsocenterProjection": Basis.GRID,
    "Pixel(Measures|ValueTransformation)Sequence FramePixelDataPropertiesSequence": Basis.NOTHING,
}
_MARKS = {".*(Pixel|Row|Column|Coordinate|Region|Vertices|Stored|LUT).*": Basis.UNKNOWN}
_RECORDS = (0x8, 0x10, 0x12, 0x18, 0x20, 0x32, 0x38, 0x40, 0x54, 0x62, 0x300A, 0x300C)
"""The groups on the patient, study, acquisition, positions in space, segments and plans."""
_OVERLAYS = 0x60  # the first byte of their groups
_WORDS = (
    "AE",
    "AS",
    "AT",
    "CS",
    "DA",
    "DT",
    "LO",
    "LT",
    "PN",
    "SH",
    "ST",
    "TM",
    "UC",
    "UI",
    "UR",
    "UT",
)
_WHOLE = ("VOILUTSequence", "SequenceOfUltrasoundRegions")  # their items need no look


def revise(frames: list[Frame], scales: list[Scale], dtype: np.dtype, revision: Revision) -> None:
    """Edit the dataset of these frames in place, before it gets its new pixels."""
    dataset, changes = frames[0].dataset, set(zip((f.scale for f in frames), scales, strict=True))
    kept = list(_WHOLE)
    if Basis.GRID in revision.changed:
        _follow_zoom(frames, 1 / np.array(revision.zoom))
    if Basis.LEVELS in revision.changed and len(changes) == 1:
        is_linear = "ModalityLUTSequence" not in dataset and "PixelData" in dataset
        if is_linear and _restate_mappings(dataset, *changes.pop(), dtype):
            kept.append("RealWorldValueMappingSequence")
    for frame, scale in zip(frames, scales, strict=True):
        holder = frame.holder("RescaleSlope")
        if frame.scale == scale:
            continue
        if "DoseGridScaling" in dataset:
            dataset.DoseGridScaling = _decimal(scale[0])
        else:
            holder.RescaleSlope, holder.RescaleIntercept = map(_decimal, scale)
            holder.setdefault("RescaleType", "HU" if dataset.get("Modality") == "CT" else "US")
    _sift(dataset, revision, kept)


def _sift(dataset: "Dataset", revision: Revision, kept: list[str]) -> None:
    tags = [tag for tag in list(dataset.keys()) if revision.changed or not tag.is_private]
    for element in map(dataset.__getitem__, tags):
        name = element.keyword or element.name.replace(" ", "")
        if name in kept or (element.tag.group in mosaic.GROUPS and mosaic.is_mosaic(dataset)):
            continue
        if element.is_private:
            is_kept = revision.holds(f"private group {element.tag.group:04X}", Basis.UNKNOWN)
        else:
            basis = basis_of(name, _RULES, _basis(element))
            is_overlay = element.tag.group >> 8 == _OVERLAYS
            is_kept = revision.holds(*("overlays", Basis.GRID) if is_overlay else (name, basis))
        if not is_kept:
            del dataset[element.tag]
        elif element.VR == "SQ" and revision.changed:
            for item in element.value:
                _sift(item, revision, kept)


def _basis(element: "DataElement") -> Basis:
    """For a public attribute that no rule names. A sequence is judged by its items."""
    if element.VR in (*_WORDS, "SQ") or element.is_empty or element.tag.element == 0:
        return Basis.NOTHING
    is_record = element.tag.group in _RECORDS and bool(element.keyword)
    return basis_of(element.keyword, _MARKS, Basis.NOTHING) if is_record else Basis.UNKNOWN


def _decimal(number: float) -> str:
    return str(require("pydicom", "medical").valuerep.DSfloat(number, auto_format=True))


def _follow_zoom(frames: list[Frame], shrink: np.ndarray) -> None:
    """Keep the outer edges in place. A pixel is ``shrink`` times as high and as wide."""
    changes = []
    for frame in frames:  # all are computed before any is set, since frames share their groups
        for name in _SPACINGS.split():
            if len(steps := frame.numbers(name)) == 2:
                changes.append((frame.holder(name), name, shrink * steps))
        plane, steps = frame.plane, frame.numbers("PixelSpacing")
        if plane is not None and len(steps) == 2:
            shift = (shrink - 1) / 2 * steps @ plane[:0:-1]
            name = "ImagePositionPatient"
            changes.append((frame.holder(name), name, shift + frame.numbers(name)))
    for holder, name, values in changes:
        setattr(holder, name, [float(f"{value:.9g}") for value in values])
    dataset = frames[0].dataset
    if shrink[0] != shrink[1] and len(ratio := frames[0].numbers("PixelAspectRatio")) == 2:
        dataset.PixelAspectRatio = [round(1000 * side) for side in shrink * ratio]
    for region in dataset.get("SequenceOfUltrasoundRegions") or ():
        for axis, step in zip("YX", shrink.tolist(), strict=True):
            _zoom_region(region, axis, step)


def _zoom_region(region: "Dataset", axis: str, shrink: float) -> None:
    corner = region.get(f"RegionLocationMin{axis}0") or 0
    start = round(corner / shrink)
    rules = {
        f"PhysicalDelta{axis}": lambda delta: delta * shrink,
        f"RegionLocationMin{axis}0": lambda _: start,
        f"RegionLocationMax{axis}1": lambda last: round((last + 1) / shrink) - 1,
        f"ReferencePixel{axis}0": lambda at: round((corner + at + 0.5) / shrink - 0.5) - start,
    }
    for element in region:
        if element.keyword in rules and not element.is_empty:
            element.value = rules[element.keyword](element.value)
        elif f"{axis}Position" in element.keyword or f"Position{axis}" in element.keyword:
            element.value = round((element.value or 0) / shrink)  # from the reference pixel


def _restate_mappings(dataset: "Dataset", old: Scale, new: Scale, dtype: np.dtype) -> bool:
    """Real-world values are mapped from stored numbers. False if a table maps them."""
    found = (e for e in dataset.iterall() if e.keyword == "RealWorldValueMappingSequence")
    mappings = [item for element in found for item in element.value]
    if any(item.get("RealWorldValueSlope") is None for item in mappings):
        return False
    gain, offset = new[0] / old[0], (new[1] - old[1]) / old[0]  # old = gain * new + offset
    low, high = level_range(dtype, min(8 * dtype.itemsize, 16))
    for item in mappings:
        intercept = item.get("RealWorldValueIntercept") or 0.0
        item.RealWorldValueIntercept = intercept + item.RealWorldValueSlope * offset
        item.RealWorldValueSlope *= gain
        for name, end in (("First", low), ("Last", high)):
            keyword = f"RealWorldValue{name}ValueMapped"
            if len(mappings) > 1 and item.get(keyword) is not None:  # each may have its own range
                end = int(np.clip(round((item.get(keyword) - offset) / gain), low, high))
            item.add_new(keyword, "SS" if dtype.kind == "i" else "US", end)
    return True
