"""An instance and its stored samples, in any transfer syntax."""

import io
import zlib
from pathlib import Path
from typing import TYPE_CHECKING

import imagecodecs
import numpy as np

from torchtv.io.codecs.dicom.frames import count_frames
from torchtv.io.errors import CUT_OFF
from torchtv.io.extras import require
from torchtv.io.limits import Limits

if TYPE_CHECKING:
    from pydicom import Dataset

PIXEL_DATA = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")

# pydicom needs further packages for these, or for some of their depths; imagecodecs reads them.
_CODECS = {
    f"1.2.840.10008.1.2.4.{number}": codec
    for codec, numbers in {
        "jpeg": (51, 57, 70),
        "jpegls": (80, 81),
        "jpeg2k": (90, 91, 201, 202, 203),
    }.items()
    for number in numbers
}
_IMPLICIT, _DEFLATED = "1.2.840.10008.1.2", "1.2.840.10008.1.2.1.99"
_PREAMBLE, _BITS_ALLOCATED = 132, 0x0028_0100
_PIECE, _MOST_HEADER = 2**22, 2**26  # bytes


def read_instance(path: Path, limits: Limits, only: list[str] | None = None) -> "Dataset":
    """A file's attributes, or ``only`` these. Its pixels are not decoded."""
    _check_deflated(path, limits)
    read = require("pydicom", "medical").dcmread
    dataset = read(path, force=True, defer_size=2**16, specific_tags=only)
    dataset.file_meta.setdefault("TransferSyntaxUID", _IMPLICIT)
    return dataset


def check_size(dataset: "Dataset", limits: Limits) -> None:
    limits.check_pages(count := count_frames(dataset))
    limits.check_shape(count, dataset.Rows, dataset.Columns)


def _check_deflated(path: Path, limits: Limits) -> None:
    """pydicom unpacks such a file whole. So look at its start, and count the rest in pieces."""
    read = require("pydicom", "medical").filereader.read_dataset
    with path.open("rb") as file:
        if not file.read(_PREAMBLE).endswith(b"DICM"):
            file.seek(0)
        meta = read(file, False, True, stop_when=lambda tag, *_: tag.group != 2)
        if meta.get("TransferSyntaxUID") != _DEFLATED:
            return
        inflater, total, allowed = zlib.decompressobj(-zlib.MAX_WBITS), 0, _MOST_HEADER
        while piece := inflater.decompress(inflater.unconsumed_tail or file.read(_PIECE), _PIECE):
            if not total:
                start = io.BytesIO(piece)
                head = read(start, False, True, stop_when=lambda tag, *_: tag > _BITS_ALLOCATED)
                if "BitsAllocated" in head:
                    check_size(head, limits)
                    samples = count_frames(head) * head.Rows * head.Columns
                    allowed += samples * min(head.SamplesPerPixel * head.BitsAllocated, 128) // 8
            limits.check_file_bytes(total := total + len(piece))
            if total > allowed:
                raise ValueError("the file unpacks to far more than its header claims")


def stored_samples(dataset: "Dataset") -> np.ndarray:
    """`(frames, rows, columns)`, with red, green and blue last if it has three samples."""
    pydicom, syntax = require("pydicom", "medical"), dataset.file_meta.TransferSyntaxUID
    size = (count_frames(dataset), dataset.Rows, dataset.Columns)
    size += (dataset.SamplesPerPixel,) * (dataset.get("SamplesPerPixel", 1) > 1)
    if syntax in _CODECS:
        parts = pydicom.encaps.generate_frames(dataset.PixelData, number_of_frames=size[0])
        stored = np.stack([_decoded(part, _CODECS[syntax], dataset) for part in parts])
    else:
        try:
            stored = pydicom.pixels.pixel_array(dataset)
        except (RuntimeError, NotImplementedError) as error:
            raise ValueError(f"pydicom cannot decode its {syntax.name} pixels: {error}") from None
        except ValueError as error:
            raise ValueError(CUT_OFF if "less than expected" in str(error) else error) from None
    if stored.size != np.prod(size):
        raise ValueError(f"its pixels have the shape {stored.shape}, but its header claims {size}")
    return stored.astype(stored.dtype.newbyteorder("="), copy=False).reshape(size)


def _decoded(part: bytes, codec: str, dataset: "Dataset") -> np.ndarray:
    model = dataset.PhotometricInterpretation
    # The header says what the colours are. JPEG would guess, and JPEG 2000 converts its own.
    is_colour = dataset.SamplesPerPixel == 3
    options = {"colorspace": "RGB", "outcolorspace": "RGB"} if codec == "jpeg" and is_colour else {}
    stored = getattr(imagecodecs, f"{codec}_decode")(part, **options)
    if is_colour and stored.shape[-1] != 3:
        stored = np.moveaxis(stored, 0, -1)
    stored = stored.astype(f"{'ui'[dataset.PixelRepresentation]}{dataset.BitsAllocated // 8}")
    if model.startswith("YBR_FULL"):
        return require("pydicom", "medical").pixels.convert_color_space(stored, model, "RGB")
    spare = dataset.BitsAllocated - dataset.BitsStored
    return (stored << spare) >> spare  # extends the sign
