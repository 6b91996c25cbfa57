"""The prior's network. It sees detail over the noise's level, and answers in units of that level.

So its answer follows the data's scale, ignores its offset, and vanishes with the level.
"""

from functools import partial
from typing import Literal, cast

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchtv.learned.grouping import QUICK, in_groups
from torchtv.learned.layers import around, blocks, channels_last, detail_of, filters

Kind = Literal["grey", "colour", "slab"]
PLANES: dict[Kind, int] = {"grey": 1, "colour": 3, "slab": 5}
"""Colour is a luminance and two chrominances. A slab is a slice and then its four neighbours."""

STRIDE, PERIOD, REACH = 8, 24, 48
"""The coarsest cell; the period of cells and groups; and how far anything has a visible effect."""

ANY_NOISE, WHITE, AGAIN, FIRST_STEP, STEPS = 0, 1, 2, 3, 4
"""Its roles: any noise, after a convex result; white noise; any noise, after its own result; and
each step of each family's iteration."""

FAMILIES = ("any", "quantised", "fewer", "pixels")
"""Of problems: any, or those whose data are intervals, far fewer than the unknowns, or pixels."""

LEFT = 1.15
"""The noise over a good result's residual: such a result leaves some of it in."""

PACE = 3.0
"""Logarithms are held over this, so that they learn faster than the filters."""

_FINE, _COARSE, _STAGES = 48, 48, 4
_ALIKE_GAIN = 4.0  # the groups change an estimate by about a quarter of the level
_FLAT = 0.02  # levels: an image with less detail is left nearly alone
_RELUCTANCE = 3.0  # the log odds against keeping the last estimate, where nothing speaks for it
_LOUDEST = 16.0  # levels: stronger detail is scaled down to about this


class _Shrinkage(nn.Module):
    """p − V (h · gates(h)), where h = max(U p − thresholds, 0).

    Each kind and each role has thresholds and gains to add.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.detect, self.shrink = filters(width, width, 3, 1), filters(width, width, 3, 0.5)
        self.gates = filters(width, width, 1, 0)
        self.log_thresholds = nn.Parameter(torch.linspace(-3, 0.5, width) / PACE)
        rows = len(PLANES) + FIRST_STEP + len(FAMILIES) * STEPS
        self.tuning = nn.Parameter(torch.zeros(rows, 2, width))

    def forward(self, p: Tensor, rows: tuple[int, int]) -> Tensor:
        shifts, gains = self.tuning[rows[0]] + self.tuning[rows[1]]
        thresholds = (PACE * (self.log_thresholds + shifts)).exp()
        weights = self.detect.weight * gains.exp()[:, None, None, None]
        active = F.conv2d(p, weights, -thresholds, padding=1).relu_()
        return p.sub(self.shrink(active * self.gates(active).sigmoid_()), alpha=2)


class _End(nn.Module):
    """Filters between an image's blocks and the responses. All kinds share the first plane's.

    So what one kind learns, the others gain.
    """

    def __init__(self, width: int, gain: float, kinds: tuple[Kind, ...], *, writes: bool) -> None:
        super().__init__()
        self.axis = 0 if writes else 1

        def bank(planes: int, gain: float) -> nn.Conv2d:
            sides = (width, 4 * planes) if writes else (4 * planes, width)
            return filters(*sides, 3, gain)

        self.first = bank(1, gain)
        self.others = nn.ModuleDict({kind: bank(PLANES[kind] - 1, gain / 2) for kind in kinds})

    def forward(self, x: Tensor, kind: Kind) -> Tensor:
        banks = [self.first, self.others[kind]] if kind in self.others else [self.first]
        weights = torch.cat([cast(nn.Conv2d, bank).weight for bank in banks], self.axis)
        return F.conv2d(channels_last(x), weights, padding=1)


class Network(nn.Module):
    """Stages that each filter the estimate, shrink the responses and correct the estimate.

    They work on blocks of 2 × 2 pixels. After the first, two coarser scales add what they see. The
    last also says how far to keep the estimate that it was given, which on print is hard to better.
    A second pass also sees what groups of like patches would change, and says how far to follow.
    """

    def __init__(self) -> None:
        super().__init__()
        reading = partial(_End, writes=False)
        self.analysis = nn.ModuleList([reading(_FINE, 0.5, ("colour", "slab"))])
        self.analysis.extend(reading(_FINE, 0.5, ("colour",)) for _ in range(_STAGES - 1))
        self.synthesis = nn.ModuleList(
            _End(_FINE, 0.02, ("colour",), writes=True) for _ in range(_STAGES)
        )
        self.overview = nn.ModuleList(reading(_COARSE, 0.5, ("colour", "slab")) for _ in range(2))
        self.hint, self.trust = (reading(_FINE, 0, ("colour",)) for _ in range(2))
        self.keep, self.blend = filters(_FINE, 4, 3, 0), filters(_FINE, 8, 3, 0)
        self.alike = filters(4, _FINE, 3, 0)
        self.fine = nn.ModuleList(_Shrinkage(_FINE) for _ in range(_STAGES))
        self.coarse = nn.ModuleList(_Shrinkage(_COARSE) for _ in range(4))
        self.down = nn.ModuleList(filters(n, _COARSE, 2, 0.5) for n in (_FINE, _COARSE))
        self.up = nn.ModuleList(filters(_COARSE, 4 * n, 1, 0.3) for n in (_FINE, _COARSE))

    def forward(
        self,
        planes: Tensor,
        level: Tensor,
        kind: Kind,
        role: int,
        hint: Tensor | None = None,
        trust: Tensor | None = None,
    ) -> Tensor:
        """The error in `(N, planes, H, W)`, or a slab's first, over its `(N, 1, H, W)` level.

        The sides are multiples of `STRIDE`. `hint` is the planes less the last clean estimate, and
        `trust` how far the data step follows each sample's own measurement, from 0 to 1.
        """
        rows, pyramid = (list(PLANES).index(kind), len(PLANES) + role), []
        alike = _by_groups(planes, hint) if role == AGAIN and hint is not None else None
        for scale in range(3):
            level = F.avg_pool2d(level, 2)
            detail = detail_of(blocks(planes), is_shared=kind == "slab") * (2**scale / level)
            damping = (1 + around(detail.square().mean(1, keepdim=True)) / _LOUDEST**2).rsqrt()
            pyramid.append((damping * detail, damping, level))
            planes = F.avg_pool2d(planes, 2)
        (detail, damping, level), (half, *_), (quarter, *_) = pyramid

        p = self.analysis[0](detail, kind)
        if hint is not None:
            hint = blocks(hint) / level
            p = p + self.hint(hint * damping, kind)
        if alike is not None:
            alike = blocks(alike) / level
            p = p + self.alike(_ALIKE_GAIN * alike * damping)
        if trust is not None:
            p = p + self.trust(blocks(trust), kind)
        p = self.fine[0](p, rows)
        q = self.coarse[0](self.down[0](p) + self.overview[0](half, kind), rows)
        r = self.coarse[1](self.down[1](q) + self.overview[1](quarter, kind), rows)
        q = self.coarse[3](q + F.pixel_shuffle(self.up[1](self.coarse[2](r, rows)), 2), rows)
        p = p + F.pixel_shuffle(self.up[0](q), 2)

        detail, error = detail[:, :4] if kind == "slab" else detail, self.synthesis[0](p, kind)
        for stage in range(1, _STAGES):
            left = detail - damping * detail_of(error)
            p = self.fine[stage](p + self.analysis[stage](left, kind), rows)
            error = error + self.synthesis[stage](p, kind)
        if trust is not None:  # its pattern alone must draw nothing on a flat image
            energy = around(quarter.square().mean(1, keepdim=True))
            energy = F.interpolate(energy, scale_factor=4, mode="bilinear")
            energy = energy + around(detail.square().mean(1, keepdim=True))
            error = error * (energy / (energy + _FLAT**2))
        if hint is not None:
            gates = (self.keep(p) - _RELUCTANCE if alike is None else self.blend(p)).sigmoid()
            error = error + gates[:, :4].repeat(1, error.shape[1] // 4, 1, 1) * (hint - error)
            if alike is not None:
                error = torch.cat([error[:, :4] - gates[:, 4:] * alike, error[:, 4:]], 1)
        return F.pixel_shuffle(error.contiguous(), 2)


def _by_groups(planes: Tensor, hint: Tensor) -> Tensor:
    """What filtering in groups changes in the last estimate of the first plane."""
    noisy, noise = planes[:, :1], hint[:, :1]
    with torch.autocast(planes.device.type, enabled=False):
        return in_groups(noisy, noisy - noise, LEFT * noise, QUICK) - (noisy - noise)
