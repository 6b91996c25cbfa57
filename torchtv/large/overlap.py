"""How far the effect of a cut reaches into a tile."""

import math
from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchtv._base.tensors import as_tensor
from torchtv.large import tiling, windows
from torchtv.operators.padding import pad
from torchtv.typing import Psf

MOST_OVERLAP = {1: 2**16, 2: 512, 3: 128}
"""The cap on a derived overlap, by the number of axes."""

_LEAST = 12  # what even a constraint with no weight, such as a mosaic's, spreads over
_BLOCK = 4  # holes are measured in blocks of this side


def psf_reach(psf: Psf | None, ndim: int) -> float:
    """Deconvolution feels a cut from a few widths of the psf away."""
    return 0 if psf is None else 2 * max(as_tensor(psf, "psf").shape[-ndim:])


def hole_reach(arrays: windows.Arrays, has_holes: bool) -> float:
    """Enough for a tile to see across the widest hole. This reads the whole image once.

    In other tasks than `inpaint`, a wide area of no data need not be filled as in a whole solve.
    """
    names = [name for name in ("known", "confidence", *["data"] * has_holes) if name in arrays]
    if not names:
        return 0
    from scipy.ndimage import distance_transform_cdt

    size = arrays["data"].shape[2:]
    side = tiling.SIDES[len(size)]
    grid = [tiling.spans(length, side, 0) for length in size]
    marks = [arrays[name] for name in names]
    tiles = np.asarray(tiling.map_tiles(partial(_known_blocks, names), marks, grid))
    known = tiling.stitch(tiles, itemgetter(0), grid, torch.empty(0))[:, 0].numpy()
    if not known.reshape(len(known), -1).any(1).all():
        return 0  # the task says that nothing is known
    depth = max(distance_transform_cdt(~image, "chessboard").max() for image in known)
    reach = 3 * _BLOCK * (int(depth) + 1)
    return reach if has_holes else min(reach, side // 4)


def _known_blocks(names: Sequence[str], _index: int, _spans: Any, *arrays: Any) -> tuple[Tensor]:
    """Which blocks have a known sample in every channel."""
    known = ~windows.missing(windows.as_tensors(names, arrays, "cpu"))
    ndim = known.ndim - 2
    padded = pad(known.float(), [(0, -length % _BLOCK) for length in known.shape[2:]], "zero")
    return (getattr(functional, f"max_pool{ndim}d")(padded, _BLOCK).amin(1, keepdim=True) > 0,)


def checked_overlap(reaches: dict[str, float], size: Sequence[int], side: int) -> int:
    """The overlap for these causes together; `ValueError` if it is past the cap."""
    overlap = math.ceil(min(_LEAST + sum(reaches.values()), max(size)))
    cap = MOST_OVERLAP[len(size)]
    if overlap > cap and max(size) > side:
        cause = max(reaches, key=reaches.__getitem__)
        raise ValueError(
            f"tiles would need an overlap of {overlap} samples, mostly for {cause}, and the cap is "
            f"{cap}. Solve the image whole, or choose the overlap with tile=Tiles(size, overlap) "
            "and look for seams"
        )
    return overlap
