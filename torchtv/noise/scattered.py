"""The noise level of samples that lie on no grid."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

_PATCHES = 3000
_NEIGHBOURS = 24
_FLATTEST = 0.1


def estimate_scattered_sigma(
    values: Tensor, positions: Tensor, known: Tensor | None = None
) -> Tensor:
    """The noise's standard deviation for each image of `(B, C, M)` values.

    `positions` is `(B or 1, M, 2)`. A cubic is fitted around some of the samples, and the noise is
    what the flattest of these fits leave. Noise moves a fit and its residual independently, so that
    choosing by the one does not bias the other. Too few samples to tell give 0.
    Samples where `known` is False are left out.
    """
    if known is not None:
        triples = zip(values, positions.expand(len(values), -1, -1), known, strict=True)
        return torch.stack([_from_the_known(*triple) for triple in triples])
    data = values.detach().cpu()
    data = torch.cat([data.real, data.imag], 1) if data.is_complex() else data
    fits = [_local_fits(points) for points in positions.detach().cpu().double().numpy()]
    variances = [_variance(image, *fits[b % len(fits)]) for b, image in enumerate(data)]
    return values.real.new_tensor(np.sqrt(np.array(variances) * (1 + values.is_complex())))


def _from_the_known(values: Tensor, positions: Tensor, known: Tensor) -> Tensor:
    """For one image, whose channels may each miss other samples."""
    parts = zip(values.split(len(values) // len(known)), known, strict=True)
    sigmas = [
        estimate_scattered_sigma(part[None, :, own], positions[None, own])
        for part, own in parts
        if own.any()
    ]
    return torch.cat(sigmas).square().mean().sqrt()


def _local_fits(points: np.ndarray) -> tuple[Tensor, Tensor]:
    """The samples of each patch, and an orthonormal basis of the cubics on it, constant first."""
    count = min(_NEIGHBOURS, len(points))
    chosen = np.random.default_rng(0).choice(len(points), min(_PATCHES, len(points)), replace=False)
    tree = KDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)
    distances, members = tree.query(points[chosen], k=range(1, count + 1))
    offsets = (points[members] - points[chosen, None]) / (distances[:, -1:, None] + 1e-12)
    rows, columns = torch.from_numpy(offsets).unbind(-1)
    degree = 3 if count == _NEIGHBOURS else 1
    powers = [rows**i * columns ** (n - i) for n in range(degree + 1) for i in range(n + 1)]
    return torch.from_numpy(members), torch.linalg.qr(torch.stack(powers, -1)).Q


def _variance(image: Tensor, members: Tensor, basis: Tensor) -> float:
    freedom = basis.shape[1] - basis.shape[2]
    patches = image[:, members].double().permute(1, 2, 0)
    patches = patches - patches[:, :1]
    fit = basis.mT @ patches
    residual = (patches - basis @ fit).square().sum(1).mean(1)
    varied = residual > 0  # a saturated or blank patch tells nothing of the noise elsewhere
    if freedom == 0 or varied.sum() < _FLATTEST * len(varied):
        return 0.0
    relief = fit[varied, 1:].square().sum((1, 2))
    flattest = relief.argsort()[: max(round(_FLATTEST * len(relief)), _NEIGHBOURS)]
    # The median of χ², by Wilson and Hilferty, resists patches of fine texture.
    median = freedom * (1 - 2 / (9 * freedom * len(image))) ** 3
    return float(residual[varied][flattest].median()) / median
