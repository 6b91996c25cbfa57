"""The table of formats. They are told apart by content when reading, by suffix when writing.

A new format is a module in `codecs` and a row here. Rows name their modules, and do not import
them, since the command line's help reads this table and must load no NumPy.
"""

import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from torchtv.io import streams
from torchtv.io.limits import DEFAULT_LIMITS, Limits


@dataclass(frozen=True)
class Format:
    """A kind of file.

    Attributes:
        name: What `Metadata.format` calls it.
        suffixes: The usual one first.
        signature: A pattern for the first bytes.
        decoder: The module of `codecs` with ``decode(path, limits) -> Pixels``.
        encoder: The one with ``encode(path, pixels)``.
        depths: For a format of one picture in unsigned integers, the bits that it can have.
        has_nodata: Whether any value can be named as the mark of missing samples.
        has_geometry: Whether it keeps the spacing and the place of voxels from any source.
        may_be_packed: Whether the whole file may be compressed, as by gzip.
        advice: How to convert a file that is not read.
        has_series: Whether its decoder takes a third argument, which of several images to read.
        kept_as: For a format that is only read, the suffix of the one that holds its metadata.
    """

    name: str
    title: str
    suffixes: str
    signature: bytes | None
    decoder: str | None = None
    encoder: str | None = None
    depths: tuple[int, ...] = ()
    is_lossy: bool = False
    has_nodata: bool = False
    has_floats: bool = True
    has_geometry: bool = False
    may_be_packed: bool = False
    advice: str | None = None
    has_series: bool = False
    kept_as: str | None = None

    @property
    def suffix(self) -> str:
        return self.suffixes.split()[0]


_RAW = (
    ".dng .3fr .arw .cr2 .cr3 .crw .dcr .erf .iiq .kdc .mef .mos .mrw .nef .nrw .orf .pef .raf "
    ".raw .rw2 .rwl .sr2 .srf .srw"
)
_BIO_FORMATS = "convert it to OME-TIFF, with Bio-Formats (bfconvert IN OUT.ome.tif) or in Fiji"
_LIBHEIF = "convert it to PNG, with libheif (heif-convert IN OUT.png) or a photo viewer"
_UNREAD = (
    ("mrc", "MRC", ".mrc", rb".{208}MAP ", _BIO_FORMATS),
    ("avif", "AVIF", ".avif", rb"....ftypavi[fs]", _LIBHEIF),
    (
        "hdf5",
        "HDF5",
        ".h5 .hdf5 .ims",
        rb"\x89HDF\r\n\x1a\n",
        "for a CT scan use torchtv reconstruct, or ct.read; otherwise "
        "save its array as NPY: numpy.save('OUT.npy', h5py.File('IN')['NAME'])",
    ),
    (
        "mat",
        "MATLAB",
        ".mat",
        rb"MATLAB \d",
        "save its array as NPY: numpy.save('OUT.npy', scipy.io.loadmat('IN')['NAME'])",
    ),
    (
        "analyze",
        "two-file NIfTI",
        ".hdr",
        rb".{344}ni1\0",
        "convert it to one file: nibabel.save(nibabel.load('IN'), 'OUT.nii.gz')",
    ),
)
_MICROSCOPES = (
    ("czi", "Zeiss CZI", ".czi", rb"ZISRAWFILE"),
    ("nd2", "Nikon ND2", ".nd2", rb"\xda\xce\xbe\x0a"),
    ("lif", "Leica LIF", ".lif", rb"\x70\0\0\0....\x2a"),
)
_HEAD = 352  # bytes, up to the end of NIfTI's signature
_ROWS = (
    Format(  # first, since its preamble may be a TIFF header; old files have none
        "dicom",
        "DICOM",
        ".dcm .dicom .ima",
        rb".{128}DICM|\x02\0[\0-\x10]\0(UL|OB|UI)|\x08\0[\0\x05\x08]\0(UL|CS|.\0\0\0)",
        "dicom.reader",
        "dicom.writer",
        has_floats=False,
    ),
    Format(
        "fits",
        "FITS",
        ".fits .fit .fts .fits.gz .fits.fz .fz",
        rb"SIMPLE  =",
        "fits.image",
        "fits.image",
        may_be_packed=True,
    ),
    Format(
        "nifti",
        "NIfTI",
        ".nii .nii.gz",
        rb".{344}n\+1\0|....n\+2\0",
        "nifti",
        "nifti",
        has_geometry=True,
        may_be_packed=True,
    ),
    Format("png", "PNG", ".png", rb"\x89PNG\r\n\x1a\n", "png", "png", (8, 16)),
    Format(
        "tiff",
        "TIFF",
        ".tif .tiff .btf",
        rb"II[*+]\0|MM\0[*+]",
        "tiff.reader",
        "tiff.writer",
        has_series=True,
        has_nodata=True,
    ),
    Format("jpeg", "JPEG", ".jpg .jpeg .jfif", rb"\xff\xd8\xff", "pillow", "pillow", (8,), True),
    Format("npy", "NPY", ".npy", rb"\x93NUMPY", "npy", "npy"),
    Format("bmp", "BMP", ".bmp", rb"BM.{13}\0", "pillow"),
    Format("gif", "GIF", ".gif", rb"GIF8[79]a", "pillow"),
    Format("webp", "WebP", ".webp", rb"RIFF....WEBP", "pillow", is_lossy=True),
    Format(
        "heic",
        "HEIC",
        ".heic .heif .hif",
        rb"....ftyp(he[iv][cxms]|m[is]f1)",
        "heic",
        is_lossy=True,
        advice=_LIBHEIF,
        has_series=True,
    ),
    *(
        Format(
            *row, f"microscope.{row[0]}", advice=_BIO_FORMATS, has_series=True, kept_as=".ome.tif"
        )
        for row in _MICROSCOPES
    ),
    Format(  # netCDF-4 has HDF5's signature, and is told from it by its name
        "netcdf",
        "netCDF",
        ".nc .nc4 .cdf",
        rb"CDF[\x01\x02\x05]",
        "netcdf",
        has_series=True,
        kept_as=".tif",
    ),
    Format(
        "video",
        "video",
        ".avi .mp4 .mov .mkv .webm",
        rb"RIFF....AVI |....ftyp(iso[m2-6]|mp4[12]|avc1|qt  |M4V |XAVC|3gp)|\x1a\x45\xdf\xa3",
        "video",
        advice="save its frames as pictures: ffmpeg -i IN frames/%04d.png",
        kept_as=".tif",
    ),
    Format("raw", "camera raw", _RAW, None, "raw"),
    Format(
        "zarr", "Zarr", ".zarr", None, has_nodata=True
    ),  # a folder, which `large.disk` reads and writes
    Format("zip", "ZIP", "", rb"PK\x03\x04"),
    *(Format(*row[:4], advice=row[4]) for row in _UNREAD),
)
FORMATS = {format.name: format for format in _ROWS}
WRITTEN = {suffix: row for row in _ROWS if row.encoder for suffix in row.suffixes.split()}
IMAGE_SUFFIXES = tuple(" ".join(r.suffixes for r in _ROWS if r.decoder and r.signature).split())
"""How the names of readable images end, those of camera raw files aside."""


def detect(path: Path, limits: Limits = DEFAULT_LIMITS) -> str | None:
    """Check a file's size, and name its format by its first bytes. Raw formats have no name."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise ValueError("not a file" + (", but a folder" if path.is_dir() else ""))
    limits.check_file_bytes(status.st_size)
    with path.open("rb") as file:
        if (name := detect_content(file.read(_HEAD))) is not None:
            is_netcdf = name == "hdf5" and path.suffix.lower() in FORMATS["netcdf"].suffixes.split()
            return "netcdf" if is_netcdf else name
    with streams.opened(path) as content:
        name = detect_content(content.read(_HEAD))
    return name if name and FORMATS[name].may_be_packed else None


def refuse_unread(name: str | None) -> None:
    """Name a kind of file that is known but not read, and say how to convert it."""
    if name is not None and (format := FORMATS[name]).advice and not format.decoder:
        raise ValueError(f"this is {format.title}, which torchtv does not read; {format.advice}")


@contextmanager
def opening(name: str) -> Iterator[None]:
    """Tell a library's refusal of a file in plain words. Makers change their formats often."""
    try:
        yield
    except Exception as error:
        if isinstance(error, MemoryError) or getattr(error, "filename", None):
            raise
        format = FORMATS[name]
        raise ValueError(
            f"this {format.title} file is damaged or cut off ({str(error)[:80]}); "
            f"if other programs open it, {format.advice}"
        ) from error


def detect_content(head: bytes) -> str | None:
    """Name the format of a file that starts with these bytes."""
    found = (row for row in _ROWS if row.signature and re.match(row.signature, head, re.DOTALL))
    return next((row.name for row in found), None)


def has_image_name(path: Path) -> bool:
    """Whether a folder's listing should take this file, and not pass it over as a note."""
    return path.name.lower().endswith((*IMAGE_SUFFIXES, *_RAW.split()))


def split_name(path: Path) -> tuple[str, str]:
    """A name's stem and suffix, of which a compression's is only the end: scan and .nii.gz."""
    is_packed = path.suffix.lower() in (*streams.SUFFIXES, ".fz")
    suffix = (Path(path.stem).suffix if is_packed else "") + path.suffix
    return path.name.removesuffix(suffix), suffix


def is_zarr_store(path: Path) -> bool:
    """Whether this is a folder that holds a Zarr array or group."""
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zarray", ".zgroup"))


def is_zarr(path: Path) -> bool:
    """Whether this is a Zarr store, or a name for one."""
    return path.suffix.lower() == ".zarr" or is_zarr_store(path)


def named_by(path: str | os.PathLike[str]) -> Format | None:
    """The format that a file of this name is written in, if any."""
    name = Path(path).name.lower()
    return next((row for suffix, row in WRITTEN.items() if name.endswith(suffix)), None)


def format_for(path: str | os.PathLike[str]) -> Format:
    """`named_by`, for a name that must have a format."""
    if (format := named_by(path)) is None:
        raise ValueError(
            f"{os.fspath(path)}: cannot tell the format to write; "
            f"end the name in one of {', '.join(WRITTEN)}"
        )
    return format
