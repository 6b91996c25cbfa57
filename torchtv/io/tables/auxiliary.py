"""Psfs and masks, from images, NPY or text."""

import os
from pathlib import Path

import torch
from torch import Tensor

from torchtv.io import formats
from torchtv.io.errors import reading
from torchtv.io.image import Image
from torchtv.io.limits import DEFAULT_LIMITS, Limits
from torchtv.io.pixels.orientation import is_upside_down
from torchtv.io.reader import read
from torchtv.io.tables import text


def read_psf(path: str | os.PathLike[str], *, limits: Limits = DEFAULT_LIMITS) -> Tensor:
    """Read a psf as it is stored, without normalising it.

    Returns:
        ``(h, w)``; ``(C, h, w)`` if its channels differ; ``(C, d, h, w)`` from a stack.
    """
    psf = _read_text(path, limits)
    if psf is None:
        image = read(path, limits=limits)
        psf, metadata = image.data, image.metadata
        if metadata.format == "npy" and metadata.axes == "YXC" and metadata.shape[0] <= 3:
            psf = psf.movedim(0, -1)  # (3, 3, 3) could be either, and psfs are (C, h, w)
        if image.alpha is not None and not metadata.premultiplied:
            psf = psf * image.alpha
    if not psf.isfinite().all():
        raise ValueError(f"{os.fspath(path)}: the psf holds NaN or infinity")
    if (psf == psf[:1]).all():
        psf = psf[:1]
    return psf.squeeze(0) if psf.ndim == 3 else psf


def read_mask(
    path: str | os.PathLike[str], *, like: Image | None = None, limits: Limits = DEFAULT_LIMITS
) -> Tensor:
    """Read a mask, ``(H, W)`` or ``(D, H, W)``: ``True`` (missing) wherever it is not black.

    Transparent pixels are never marked, and black strokes on a transparent layer are. In JPEG
    and WebP, whose blacks are not exact, a pixel must reach half of the brightest. `like` is the
    image on whose picture the mask was drawn; it matters for FITS, whose rows run upwards.
    """
    if (matrix := _read_text(path, limits)) is not None:
        return matrix[0] != 0
    image = read(path, limits=limits)
    if like is not None and is_upside_down(like.metadata, image.metadata.format):
        alpha = None if image.alpha is None else image.alpha.flip(-2)
        image = Image(image.data.flip(-2), alpha, image.metadata)
    level = image.data.nan_to_num(1).abs().amax(dim=0)
    is_lossy = formats.FORMATS[image.metadata.format].is_lossy
    marked = level > (level.max() / 2 if is_lossy else 0)
    if image.alpha is None or (opaque := image.alpha > 0).all():
        return marked
    return marked & opaque if (marked & opaque).any() else opaque


def _read_text(path: str | os.PathLike[str], limits: Limits) -> Tensor | None:
    """A text file's numbers as ``(1, h, w)``; ``None`` for a file of a binary format."""
    with reading(path):
        if Path(path).is_dir() or formats.detect(Path(path), limits) is not None:
            return None
        return torch.from_numpy(text.read_matrix(Path(path)))[None]
