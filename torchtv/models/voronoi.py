"""The area that each sample stands for."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from scipy.spatial import Voronoi
from torch import Tensor


def voronoi_areas(points: Tensor, shape: Sequence[int], periodic: bool) -> Tensor:
    """The area of the image that is nearer to each of `(M, 2)` points than to any other.

    Points that coincide share their cell. Unless the image is periodic, it is widened to hold every
    point. The areas are constants to autograd.
    """
    at, size = points.detach().cpu().double().numpy() + 0.5, np.array(shape, float)
    if not periodic:
        low, high = np.minimum(at.min(0) - 0.5, 0), np.maximum(at.max(0) + 0.5, size)
        at, size = at - low, high - low
    at = np.round(at % size, 4) % size  # Qhull merges points that are any closer
    distinct, owner, counts = np.unique(at, axis=0, return_inverse=True, return_counts=True)
    band = 4 * np.sqrt(size.prod() / len(distinct))
    # With too few of the points' images around the border, the outer cells come out too large.
    while (areas := _areas(distinct, size, periodic, band)).sum() > size.prod() * (1 + 1e-9):
        if band > size.max():
            break
        band *= 4
    return torch.from_numpy((areas / counts)[owner]).to(points)


def _areas(points: np.ndarray, size: np.ndarray, periodic: bool, band: float) -> np.ndarray:
    copies = [points]
    for side in map(np.array, itertools.product((-1, 0, 1), repeat=2)):
        mirrored = np.where(side == 0, points, (side + 1) * size - points)
        copy = points + side * size if periodic else mirrored
        if side.any():
            copies.append(copy[((copy > -band) & (copy < size + band)).all(1)])
    guards = 10 * size.max() * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])  # close every cell
    diagram = Voronoi(np.concatenate([*copies, guards]))
    # A cell is a fan of triangles, one on each ridge, half as high as the ridge's points are apart.
    ends, pairs = diagram.vertices[diagram.ridge_vertices], diagram.points[diagram.ridge_points]
    base, distance = (np.linalg.norm(v[:, 0] - v[:, 1], axis=1) for v in (ends, pairs))
    triangles = np.repeat(base * distance / 4, 2)
    return np.bincount(diagram.ridge_points.ravel(), triangles, len(points))[: len(points)]
