"""NIfTI-1 and NIfTI-2, through nibabel. Its axes (x, y, z, t) are read in reverse order."""

import io
import math
from pathlib import Path

import numpy as np

from torchtv._base.warnings import DataWarning, warn
from torchtv.io import streams
from torchtv.io.extras import require
from torchtv.io.limits import Limits
from torchtv.io.metadata import Metadata, Pixels
from torchtv.io.pixels.axes import channels_first, squeezed, stored_order, stored_shape
from torchtv.io.pixels.revision import Basis, Revision
from torchtv.io.units import micrometres

_LETTERS = "XYZTAEH"
_FIRST_SIZE, _SECOND_SIZE = 348, 540  # of the two versions' headers
_UNITS = {1: "m", 2: "mm", 3: "µm"}
# The header's own fields are restated, or are in physical values and in slices.
_RULES = {r"extension\s(comment|ignore)": Basis.NOTHING}


def decode(path: Path, limits: Limits) -> Pixels:
    nibabel = require("nibabel", "medical")
    with streams.opened(path) as file:
        head = streams.read_exactly(file, _FIRST_SIZE)
        kind = nibabel.Nifti2Image if head[4:7] == b"n+2" else nibabel.Nifti1Image
        head += streams.read_exactly(file, kind.header_class.sizeof_hdr - len(head))
        header = kind.header_class(head, check=False)
        sides, dtype = header.get_data_shape(), header.get_data_dtype()
        limits.check_shape(*sides or (0,))
        if dtype.kind not in "uifc":
            raise ValueError("colour NIfTI is not supported; save each channel as a volume")
        start = max(header.get_data_offset(), len(head) + 4)
        limits.check_file_bytes(end := start + math.prod(sides) * dtype.itemsize)
        content = head + streams.read_exactly(file, end - len(head))
    with nibabel.imageglobals.LoggingOutputSuppressor():
        image = kind.from_bytes(content)
    stored = np.frombuffer(content, dtype, offset=start).astype(dtype.newbyteorder("="))
    axes, shape = squeezed(_LETTERS[::-1], (*sides, *[1] * (len(_LETTERS) - len(sides)))[::-1])
    calibration = float(image.dataobj.slope), float(image.dataobj.inter)
    if dtype.kind in "fc" and calibration != (1, 0):
        stored = stored * calibration[0] + calibration[1]
    steps = [abs(float(step)) or 1.0 for step in image.header["pixdim"][3:0:-1]]
    unit = _UNITS.get(int(image.header["xyzt_units"]) % 8)
    metadata = Metadata(
        "nifti",
        stored.dtype,
        8 * stored.itemsize,
        axes,
        shape,
        spacing=tuple(steps[0 if "Z" in axes else 1 :]),
        nodata=math.nan if dtype.kind == "f" else None,
        native={"header": image.header},
        unit=unit,
        calibration=calibration if dtype.kind in "ui" else None,
        affine=image.affine,
    )
    return Pixels(channels_first(stored.reshape(shape), axes), None, metadata)


def encode(path: Path, pixels: Pixels) -> None:
    nibabel, like, planes = require("nibabel", "medical"), pixels.metadata, pixels.colour
    planes = planes.astype({"b1": "u1", "f2": "f4"}.get(planes.dtype.str[1:], planes.dtype))
    revision = Revision.of(like, planes.shape)
    down, across = revision.zoom
    to_old = np.diag([1 / across, 1 / down, 1, 1])
    to_old[:2, 3] = (to_old.diagonal()[:2] - 1) / 2  # the outer edges stay where they were
    header, shape = like.native.get("header"), stored_shape(planes.shape, like.axes, like.shape)
    if header is not None and shape is not None:
        sides = header.get_data_shape()
        stored = stored_order(planes, like.axes, shape).T
        stored = stored.reshape((*stored.shape[:2], *sides[2:])[: len(sides)])
        kind = nibabel.Nifti2Image if header.sizeof_hdr == _SECOND_SIZE else nibabel.Nifti1Image
        image = kind(stored, None, header, dtype=stored.dtype)
        if (down, across) != (1, 1):
            image.header.set_qform(header.get_qform() @ to_old, int(header["qform_code"]))
            image.header.set_sform(header.get_sform() @ to_old, int(header["sform_code"]))
        image.header.extensions[:] = [
            extension
            for extension in header.extensions
            if revision.keeps(_name(extension.get_code()), _RULES)
        ]
    else:
        if header is not None:
            revision.drop("the header, but for its affine")
        is_named = shape and not {"Z", "T"}.isdisjoint(like.axes)
        depth = like.size("Z") if is_named else math.prod(planes.shape[1:-2])
        if depth > 1 and like.affine is None and len(like.spacing or ()) == 2:
            warn("the source states no distance between its slices; NIfTI gets 1", DataWarning)
        stored = planes.reshape(-1, depth, *planes.shape[-2:]).T
        stored = stored[..., 0] if stored.shape[3] == 1 else stored
        millimetres = (micrometres(like.unit) or 1e3) / 1e3
        steps = np.array((1.0, 1.0, 1.0, *(like.spacing or ()))[:-4:-1]) * millimetres
        affine = np.diag([*steps, 1]) if like.affine is None else like.affine
        image = nibabel.Nifti1Image(stored, affine @ to_old, dtype=stored.dtype)
        image.header.set_xyzt_units("mm" if like.unit else None)
    calibration = like.calibration if stored.dtype.kind in "ui" else None
    if like.is_normalised and like.format in ("nifti", "dicom", "fits"):  # values up to 1 stay so
        calibration = 1 / like.levels_per_unit, 0.0
    image.header.set_slope_inter(*calibration or (1, 0))
    image.to_stream(buffer := io.BytesIO())
    with streams.created(path) as file:
        file.write(buffer.getbuffer())
    revision.warn()


def _name(code: int) -> str:
    return f"extension {require('nibabel', 'medical').nifti1.extension_codes.label.get(code, code)}"
