"""The quantised DCT coefficients that a JPEG file stores."""

import os
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchtv.io import formats
from torchtv.io.codecs import pillow
from torchtv.io.errors import reading
from torchtv.io.limits import DEFAULT_LIMITS, Limits
from torchtv.io.pixels.orientation import exif_orientation

_COLOUR_SPACES = {1: "grey", 2: "rgb", 3: "ycbcr", 4: "cmyk", 5: "ycck"}
# libjpeg's warnings that it has made up coefficients. Stray bytes between segments are harmless.
_DATA_LOST = re.compile(r"^(?:Premature end|Corrupt JPEG data: (?!\d+ extraneous)).*", re.MULTILINE)
# What starts a segment. Fill bytes may come before it, and libjpeg passes over stray ones too.
_MARKER = re.compile(rb"\xff([\xc0-\xcf\xda-\xfe])")

# jpeglib keeps libjpeg's default error handler, which prints and then ends the whole process,
# and it holds global state. So it gets a process of its own.
_EXTRACT = """
try:
    import jpeglib, numpy
    jpeglib.version.set("turbo210")
except Exception as error:
    raise ImportError(" ".join(str(error).split()))
jpeg = jpeglib.read_dct("in.jpg")
planes = (jpeg.Y, jpeg.Cb, jpeg.Cr, jpeg.K)[: len(jpeg.samp_factor)]
numpy.savez(
    "out.npz",
    *planes,
    tables=jpeg.qt[jpeg.quant_tbl_no],
    sampling=jpeg.samp_factor,
    colour_space=jpeg.jpeg_color_space.value,
)
"""


@dataclass(frozen=True, eq=False)
class Component:
    """One channel: each 8 x 8 block's orthonormal DCT of (levels - 128), over ``table``, rounded.

    Attributes:
        coefficients: Integers ``(block rows, block columns, 8, 8)``, lowest frequency first.
        table: The ``(8, 8)`` quantisation steps.
        subsampling: Rows and columns of the picture per sample: ``(2, 2)`` for 4:2:0 chroma.
    """

    coefficients: NDArray[np.int16]
    table: NDArray[np.int32]
    subsampling: tuple[int, int]


@dataclass(frozen=True, eq=False)
class JpegCoefficients:
    """A JPEG file before its inverse DCT.

    Attributes:
        height, width: The picture's size as stored, before ``orientation`` is applied.
        colour_space: ``"grey"``, ``"ycbcr"``, ``"rgb"``, ``"cmyk"`` or ``"ycck"``.
        orientation: The EXIF orientation, from 1 to 8.
        components: The channels of that colour space, in order.
        icc_profile: The colour profile, if there is one.
    """

    height: int
    width: int
    colour_space: str
    orientation: int
    components: tuple[Component, ...]
    icc_profile: bytes | None = None


def read_coefficients(
    source: str | os.PathLike[str] | bytes, *, limits: Limits = DEFAULT_LIMITS
) -> JpegCoefficients:
    """Read a baseline or progressive JPEG file's coefficients, from its path or its content.

    Raises:
        ValueError: The input is not JPEG, is damaged or cut off, or is past ``limits``.
    """
    if isinstance(source, bytes | bytearray | memoryview):
        with reading("the JPEG data"):
            limits.check_file_bytes(len(source))
            return _parse(bytes(source), limits)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"expected a JPEG file's path or bytes, not {type(source).__name__}")
    with reading(source):
        formats.detect(Path(source), limits)
        return _parse(Path(source).read_bytes(), limits)


def _parse(content: bytes, limits: Limits) -> JpegCoefficients:
    if formats.detect_content(content) != "jpeg":
        raise ValueError("not a JPEG file; only the original holds the quantised coefficients")
    header = pillow.open_header(content, "jpeg", limits)
    arrays = _extract(_without_annotations(content))

    subsampling, remainder = np.divmod(arrays["sampling"].max(axis=0), arrays["sampling"])
    if remainder.any():
        raise ValueError("the file's chroma subsampling is fractional, which is not supported")
    components = tuple(
        Component(arrays[f"arr_{index}"], table.astype(np.int32), (int(rows), int(columns)))
        for index, (table, (rows, columns)) in enumerate(
            zip(arrays["tables"], subsampling, strict=True)
        )
    )
    colour_space = _COLOUR_SPACES[int(arrays["colour_space"])]
    # jpeglib overlooks Adobe's segment, which says whether colours were transformed.
    transform = header.info.get("adobe_transform")
    if transform is not None and len(components) == 4:
        colour_space = "ycck" if transform else "cmyk"
    elif transform is not None and len(components) == 3 and "jfif" not in header.info:
        colour_space = "ycbcr" if transform else "rgb"
    orientation = exif_orientation(header.info.get("exif"))
    size, profile = (header.height, header.width), header.info.get("icc_profile")
    return JpegCoefficients(*size, colour_space, orientation, components, profile)


def _without_annotations(content: bytes) -> bytes:
    """Drop comments and application segments, of which jpeglib has room for only fifty.

    JFIF's and Adobe's stay, since they name the colour space.
    """
    kept, start = [content[:2]], 2
    while (found := _MARKER.search(content, start)) and (marker := found[1][0]) != 0xDA:
        start = found.end() + int.from_bytes(content[found.end() : found.end() + 2], "big")
        names_colours = content[found.end() + 2 : start].startswith((b"JFIF\0", b"Adobe"))
        if marker < 0xE0 or names_colours:
            kept.append(content[found.start() : start])
    return b"".join([*kept, content[start:]])


def _extract(content: bytes) -> dict[str, NDArray[np.int16]]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in.jpg").write_bytes(content)
        search_path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path if entry)
        run = subprocess.run(
            [sys.executable, "-W", "ignore", "-c", _EXTRACT],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
            check=False,
        )
        if failure := re.search(r"^(?:ModuleNotFound|Import)Error: (.*)", run.stderr, re.MULTILINE):
            raise ImportError(
                f"this needs jpeglib ({failure[1]}): run pip install jpeglib, which on ARM Linux "
                "needs a C compiler"
            )
        faults = _DATA_LOST.findall(run.stderr)
        if run.returncode or faults:
            cause = (faults or run.stderr.splitlines() or ["the decoder crashed"])[-1]
            raise ValueError(f"the file is damaged or cut off ({cause})")
        with np.load(Path(folder, "out.npz")) as arrays:
            return dict(arrays)
