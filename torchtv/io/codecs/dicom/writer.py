"""A result as new DERIVED instances, which keep the source's patient, study and geometry."""

import copy
import hashlib
import secrets
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchtv.io import streams
from torchtv.io.codecs.dicom import mosaic
from torchtv.io.codecs.dicom.attributes import revise
from torchtv.io.codecs.dicom.frames import Frame, frames_of
from torchtv.io.codecs.dicom.reader import quietly
from torchtv.io.codecs.dicom.samples import Samples, as_samples
from torchtv.io.extras import require
from torchtv.io.metadata import Pixels
from torchtv.io.pixels.revision import Basis, Revision

if TYPE_CHECKING:
    from pydicom import Dataset

_SERIES_NUMBER_STEP, _LONGEST_TEXT = 1000, 1024
_PROGRAM = secrets.token_hex(8)
_results = defaultdict[tuple[str, str], list[str]](list)
"""For each instance and history, the digests of the results that this program has written."""


def encode(path: Path, pixels: Pixels) -> None:
    like, planes = pixels.metadata, pixels.colour
    if like.format != "dicom":
        raise ValueError("DICOM needs a patient and a study, so only a DICOM source can give it")
    frames: list[Frame] = like.native["frames"]
    planes = planes.reshape(len(planes), -1, *planes.shape[-2:])
    if len(frames) != planes.shape[1] or len(planes) not in (1, 3) or planes.dtype.kind == "c":
        raise ValueError(
            f"data of shape {pixels.colour.shape} does not fit the source's {len(frames)} frames"
        )
    places = defaultdict[Path, dict[int, int]](dict)
    for place, frame in enumerate(frames):
        places[frame.path][frame.index] = place
    history, is_series = like.history or "torchtv", like.native["is_series"]
    if is_series:
        path.mkdir()
    with quietly():
        samples, revision = as_samples(planes, like), Revision.of(like, planes.shape)
        source, is_mosaic = frames[0].dataset, frames[0].tile is not None
        if is_mosaic and revision.changed:
            raise ValueError("a Siemens mosaic cannot state another size or colours; write NIfTI")
        is_linear = "ModalityLUTSequence" not in source and Basis.AXES not in revision.changed
        if not is_linear or samples.scales != [frame.scale for frame in frames]:
            revision.changed |= Basis.LEVELS
        label = _label(samples, source, history, is_series)
        for origin, own in places.items():
            order = [own[index] for index in range(len(own))]
            dataset = copy.deepcopy(frames[order[0]].dataset)
            scales, stored = [samples.scales[place] for place in order], samples.stored[order]
            revise(copies := frames_of(dataset, origin), scales, stored.dtype, revision)
            _set_pixels(
                dataset, samples._replace(stored=mosaic.join(stored) if is_mosaic else stored)
            )
            _mark_derived(copies, history, label, _digest(stored))
            with streams.created(path / origin.name if is_series else path) as file:
                require("pydicom", "medical").dcmwrite(file, dataset, enforce_file_format=True)
    revision.warn()


def _digest(stored: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(stored).data).hexdigest()


def _label(samples: Samples, source: "Dataset", history: str, is_series: bool) -> str:
    """What tells this result's series from the source's other results.

    A single file may be one slice of many that are written in turn, and those must share a series.
    So each slice's first result goes to one series, and its second to the next. A history that
    says nothing of the work cannot tell two programs apart, so then each has series of its own.
    """
    digest = f"{_digest(samples.stored)} {samples.scales[0]}"
    if is_series:
        return digest
    earlier = _results[str(source.get("SOPInstanceUID")), history]
    earlier += [digest] * (digest not in earlier)
    return f"{earlier.index(digest)} {_PROGRAM * history.endswith(': written')}"


def _set_pixels(dataset: "Dataset", samples: Samples) -> None:
    stored, is_signed = samples.stored, samples.stored.dtype.kind == "i"
    dataset.file_meta.TransferSyntaxUID = require("pydicom", "medical").uid.ExplicitVRLittleEndian
    dataset.Rows, dataset.Columns = stored.shape[1:3]
    dataset.BitsAllocated = 8 * stored.itemsize
    content = stored.astype(stored.dtype.newbyteorder("<")).tobytes()
    if stored.dtype.kind == "f":
        setattr(dataset, "Double" * (stored.itemsize == 8) + "FloatPixelData", content)
        return
    if stored.ndim == 4:
        for element in [element for element in dataset if "PaletteColor" in element.keyword]:
            del dataset[element.tag]
        dataset.PhotometricInterpretation, dataset.PlanarConfiguration = "RGB", 0
    elif not dataset.PhotometricInterpretation.startswith("MONOCHROME"):
        dataset.PhotometricInterpretation = "MONOCHROME2"
    dataset.SamplesPerPixel, dataset.PixelRepresentation = 3 if stored.ndim == 4 else 1, +is_signed
    dataset.BitsStored, dataset.HighBit = samples.bits, samples.bits - 1
    dataset.add_new("PixelData", "OB" if stored.itemsize == 1 else "OW", content)
    if samples.padding is not None:
        dataset.add_new("PixelPaddingValue", "SS" if is_signed else "US", samples.padding)


def _mark_derived(frames: list[Frame], history: str, label: str, digest: str) -> None:
    pydicom, dataset = require("pydicom", "medical"), frames[0].dataset
    source = pydicom.Dataset()
    source.ReferencedSOPClassUID = dataset.SOPClassUID
    source.ReferencedSOPInstanceUID = dataset.SOPInstanceUID
    dataset.SourceImageSequence = [source]
    # An enhanced image is always PRIMARY, and its frames mirror its type (PS3.3 C.8.16.1).
    types = [f.groups["FrameType"]["FrameType"] for f in frames if "FrameType" in f.groups]
    start = ["DERIVED", "PRIMARY" if types else "SECONDARY"]
    for element in (dataset.setdefault("ImageType", []), *types):
        element.value = [*start, *(element.value[2:] if element.VM > 2 else ())]
    dataset.DerivationDescription = history.encode("ascii", "replace")[:_LONGEST_TEXT].decode()
    series = [str(dataset.get("SeriesInstanceUID")), history, label]
    dataset.SeriesInstanceUID = pydicom.uid.generate_uid(entropy_srcs=series)
    content = [dataset.SOPInstanceUID, digest, str(dataset.get("InstanceNumber"))]
    dataset.SOPInstanceUID = pydicom.uid.generate_uid(entropy_srcs=series + content)
    dataset.SeriesNumber = int(dataset.get("SeriesNumber") or 0) + _SERIES_NUMBER_STEP
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    dataset.preamble = bytes(128)  # a TIFF header there would point at the old pixels
