"""Cut images into even regions: the piecewise constant Mumford-Shah model, by region merging."""

import math
import numbers

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import all_finite, whole
from torchtv.kernels import merging

__all__ = ["segment"]

_LEVELS = 65535  # values are rounded to so many, so that ties break alike on any scale
_COSTS_SAMPLED, _MERGED_SHARE = 4096, 0.8


def segment(images: Tensor, min_size: int = 200, scale: float = 0.2) -> Tensor:
    """Label the connected regions of `(B, C, *size)` images, from 0 up, as `(B, *size)`.

    Starting from single pixels, neighbours merge, the most alike first, for as long as that lowers

        Σ |image − its region's mean|² + scale · the image's variance · the borders' length

    or a region has fewer than `min_size` pixels (Koepfler, López and Morel, 1994). Time and memory
    are linear in the pixels. It runs on the CPU, and the labels go to the images' device.
    """
    if not isinstance(images, Tensor) or images.ndim < 3 or 0 in images.shape[1:]:
        raise ValueError("images must be a (B, C, *size) tensor with at least one pixel")
    if not all_finite(images):
        raise ValueError("images contain NaN or infinity; `inpaint` fills NaN")
    min_size = whole(min_size, "min_size")
    if not (isinstance(scale, numbers.Real) and 0 <= scale < math.inf):
        raise ValueError(f"scale must be a number from 0 up, not {scale!r}")
    values = images.detach().cpu()
    if values.is_complex():
        values = torch.cat([values.real, values.imag], 1)
    labels = torch.empty(len(images), *images.shape[2:], dtype=torch.int64)
    for own, image in zip(labels, values, strict=True):
        own.numpy()[...] = _merge_regions(image.double().numpy(), min_size, scale)
    return labels.to(images.device)


def _merge_regions(image: np.ndarray, min_size: int, scale: float) -> np.ndarray:
    planes = image.reshape(len(image), -1) - image.min()
    planes = np.rint(planes * (_LEVELS / (planes.max() or 1)))
    scale *= planes.var(1).sum()
    sums, edges = np.ascontiguousarray(planes.T), _grid_edges(image.shape[1:])
    areas, rounds = np.ones(len(sums), edges.dtype), []
    while True:
        best, costs = merging.cheapest_edges(areas, sums, edges, min_size, scale)
        wanted = costs[costs < np.inf]
        if not len(wanted):
            break
        # All but the costliest mergers are made in each round, so the graph shrinks geometrically.
        sample = np.sort(wanted[:: len(wanted) // _COSTS_SAMPLED | 1])
        most = sample[int(_MERGED_SHARE * (len(sample) - 1))] * (1 + 1e-9)
        names, areas, sums = merging.merge(areas, sums, edges, best[costs <= most], most)
        edges = merging.contract(edges, names, len(areas))
        rounds.append(names)
    labels = np.arange(len(areas), dtype=edges.dtype)
    for names in reversed(rounds):
        labels = labels[names]
    return labels.reshape(image.shape[1:])


def _grid_edges(size: tuple[int, ...]) -> np.ndarray:
    """A row (pixel, its neighbour, 1) for each pair of neighbours."""
    count = math.prod(size)
    pixels = np.arange(count, dtype=np.int32 if count * len(size) < 2**31 else np.int64)
    edges, done = np.ones((sum(count - count // n for n in size), 3), pixels.dtype), 0
    for axis in range(len(size)):
        first = pixels.reshape(size)[(slice(None),) * axis + (slice(-1),)].ravel()
        edges[done : done + len(first), 0] = first
        edges[done : done + len(first), 1] = first + math.prod(size[axis + 1 :])
        done += len(first)
    return edges
