"""What a small network cannot see for itself: repeated patches.

Like patches are grouped by a first result, the pilot, which also sets the group's Wiener filter
(Lebrun, Buades and Morel, 2013; Herbreteau and Kervrann, 2022).
"""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

SIDE = 7
_ROUNDING = 2e-5  # keeps a Gram matrix positive in single precision, however faint the noise
_FAINTEST = 1e-7  # the level, over the contrast
_TEAM, _AT_ONCE = 4, 24  # reference patches a side that share their candidates; and in one pass


class Search(NamedTuple):
    """A group has so many `members`, within `reach` of a reference; those are `stride` apart."""

    stride: int
    members: int
    reach: int


THOROUGH, QUICK = Search(4, 48, 18), Search(6, 32, 12)


class Grouping(nn.Module):
    """Blend a denoised `(B, 1, H, W)` pilot with the noisy images, filtered in groups.

    Args:
        caution: A factor on the noise's variance.
        share: That of the filtered images in the blend.
    """

    caution: Tensor
    share: Tensor

    def __init__(self, caution: float = 1.0, share: float = 1.0) -> None:
        super().__init__()
        self.register_buffer("caution", torch.tensor(caution))
        self.register_buffer("share", torch.tensor(share))

    def forward(self, noisy: Tensor, pilot: Tensor, sigma: Tensor) -> Tensor:
        filtered = in_groups(noisy, pilot, self.caution.to(pilot).sqrt() * sigma, THOROUGH)
        return pilot.lerp(filtered, self.share.to(pilot) * (sigma > 0))


def in_groups(noisy: Tensor, pilot: Tensor, noise: Tensor, search: Search) -> Tensor:
    """The `(B, 1, H, W)` noisy images, filtered. A group's level is the RMS of `noise` in it."""
    if min(noisy.shape[-2:]) < 2 * SIDE:
        return pilot
    # About the mean and in units of the contrast, no scale or offset costs digits.
    mean = pilot.detach().mean((2, 3), keepdim=True)
    unit = (pilot - mean).abs().amax((2, 3), True).maximum(noise.abs().amax((2, 3), True))
    unit = unit.detach().clamp_min(1e-18)
    planes = torch.cat([noisy - mean, pilot - mean, noise.expand_as(pilot)], 1) / unit
    return mean + unit * torch.stack([_filtered(own, search) for own in planes])[:, None]


def _filtered(planes: Tensor, search: Search) -> Tensor:
    """One image, given as its data, pilot and noise, in parts that fit the cache."""
    sums = torch.zeros_like(planes[:2])
    axes = (_parts(length - SIDE + 1, search) for length in planes.shape[1:])
    for (rows, own_rows), (columns, own_columns) in product(*axes):
        sums[:, rows, columns] += _sums(planes[:, rows, columns], own_rows, own_columns, search)
    return sums[0] / sums[1]


def _parts(count: int, search: Search) -> list[tuple[slice, list[int]]]:
    """Along an axis of `count` patches: the pixels of each part, and its references in them."""
    references, width = [*range(0, count - 1, search.stride), count - 1], 2 * search.reach + 1
    parts = []
    for at in range(0, len(references), _AT_ONCE):
        own = references[at : at + _AT_ONCE]
        first, last = (max(min(own[end] - search.reach, count - width), 0) for end in (0, -1))
        parts.append((slice(first, last + width + SIDE - 1), [place - first for place in own]))
    return parts


def _sums(planes: Tensor, rows: list[int], columns: list[int], search: Search) -> Tensor:
    """The weighted sum of all estimates of each pixel, and the sum of their weights."""
    size, area = planes.shape[1:], SIDE**2
    data, guide = planes[:2].unfold(1, SIDE, 1).unfold(2, SIDE, 1).flatten(3)
    members = _alike(planes[1].detach(), rows, columns, search).flatten()
    seen, clean = (x.flatten(0, 1).index_select(0, members) for x in (data, guide))
    seen, clean = (x.view(-1, search.members, area) for x in (seen, clean))
    energy = _patch_sums(planes[2].square()).flatten()[members].view(-1, search.members, 1)
    energy = energy.mean(1, keepdim=True).clamp_min(area * _FAINTEST**2)
    middle = clean.mean(1, keepdim=True)
    centre, clean = (middle + seen.mean(1, keepdim=True)) / 2, clean - middle
    identity = torch.eye(search.members, dtype=data.dtype, device=data.device)
    gram = torch.addcdiv(identity, clean @ clean.mT, energy)
    gram.diagonal(dim1=1, dim2=2).mul_(1 + _ROUNDING)
    wiener = identity - _inverse(gram)
    # The less noise an estimate has left, the more it counts.
    trust = 1 / (wiener.square().sum(2, keepdim=True) + 1 / search.members)
    patches = torch.baddbmm(trust * centre, trust * wiener, seen - centre).flatten(0, 1)
    total = torch.zeros_like(data).view(-1, area).index_add_(0, members, patches)
    mass = total.new_zeros(len(total)).index_add_(0, members, trust.flatten())
    mass = _patch_sums(F.pad(mass.view(1, *data.shape[:2]), 4 * [SIDE - 1]))
    return torch.cat([F.fold(total.T, size, SIDE), mass])


def _patch_sums(images: Tensor) -> Tensor:
    return images.unfold(-2, SIDE, 1).sum(-1).unfold(-1, SIDE, 1).sum(-1)


class _Teams(NamedTuple):
    """Along one axis: where each team's candidates begin, and in those its references' own."""

    starts: Tensor
    span: int
    places: Tensor
    windows: Tensor
    width: int

    @classmethod
    def of(cls, references: list[int], count: int, search: Search, like: Tensor) -> "_Teams":
        width = min(2 * search.reach + 1, count)
        span = min(width + (_TEAM - 1) * search.stride, count)
        filled = references + references[-1:] * (-len(references) % _TEAM)
        places = torch.tensor(filled, device=like.device).view(-1, _TEAM)
        windows = (places - search.reach).clamp(0, count - width)
        starts = windows[:, :1].clamp_max(count - span)
        return cls(starts[:, 0], span, places - starts, windows - starts, width)


def _alike(pilot: Tensor, rows: list[int], columns: list[int], search: Search) -> Tensor:
    """`(rows, columns, members)`: each reference patch and its nearest like, as flat indices."""
    height, width = (length - SIDE + 1 for length in pilot.shape)
    y, x = _Teams.of(rows, height, search, pilot), _Teams.of(columns, width, search, pilot)
    regions = pilot.unfold(0, y.span + SIDE - 1, 1).unfold(1, x.span + SIDE - 1, 1)
    regions = regions[y.starts[:, None], x.starts].flatten(0, 1)
    regions = regions - regions.mean((1, 2), keepdim=True)  # or rounding would drown the distances
    # The axes of a reference are its team's row and column, and then its own.
    teams = torch.arange(len(regions), device=pilot.device).view(len(y.starts), -1, 1, 1)
    own = torch.arange(_TEAM**2, device=pilot.device).view(_TEAM, _TEAM)
    down, top = y.places[:, None, :, None], y.windows[:, None, :, None]
    across, left = x.places[:, None], x.windows[:, None]
    wanted = regions.unfold(1, SIDE, 1).unfold(2, SIDE, 1)[teams, down, across]
    products = F.conv2d(regions[None], wanted.reshape(-1, 1, SIDE, SIDE), groups=len(regions))
    squares = _patch_sums(regions.square())
    likeness = products.view(len(regions), -1, y.span, x.span).sub_(squares[:, None], alpha=0.5)
    likeness[teams, own, down, across] = torch.inf
    near = likeness.unfold(2, y.width, 1).unfold(3, x.width, 1)[teams, own, top, left]
    best = near.flatten(4).topk(search.members, sorted=False).indices
    corners = (y.starts.view(-1, 1, 1, 1) + top) * width + x.starts.view(-1, 1, 1) + left
    found = corners[..., None] + best // x.width * width + best % x.width
    return found.transpose(1, 2).flatten(2, 3).flatten(0, 1)[: len(rows), : len(columns)]


def _inverse(gram: Tensor) -> Tensor:
    if gram.is_mps:  # which lacks `cholesky_inverse`
        return torch.linalg.inv_ex(gram)[0]
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(gram).L)
