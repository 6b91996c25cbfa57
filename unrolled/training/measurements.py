"""Examples for `restore`, from measurements alone."""

import copy
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import torch
from torch import Tensor
from torch.nn import functional

import torchtv
from torchtv.extend import Physics, as_finite, as_operator, on_batches
from torchtv.operators import Mask, Operator
from torchtv.typing import ArrayLike
from unrolled.training.augment import uniform
from unrolled.training.examples import Example, Pair, Source, any_of, less_a_tenth, seeded

_HIDDEN = (0.1, 0.3)  # the least and the most of a scan's groups that an example hides
_STRONGEST = 0.15  # the share of k-space that is never hidden
_FEWEST_SCANS = 10  # to hold out whole scans
_SAMPLED, _AGREEING = 5, 1.5  # scans whose noise is estimated first, and the most ratio of those


@dataclass(frozen=True)
class _Scan:
    """One image's data, `(1, ...)`, in groups of samples that are hidden together.

    Attributes:
        operator: Gives it. One that takes no batch is wrapped anew, so that no examples share it.
        usable: Whether each group may be shown. It broadcasts onto the data.
        hideable: Whether each may be hidden.
        hides_all: Whether all of those are hidden each time, and no random part.
    """

    data: Tensor
    operator: Callable[[], Operator]
    sigma: Tensor
    usable: Tensor
    hideable: Tensor
    hides_all: bool = False

    def hidden(self, share: float) -> Tensor:
        if self.hides_all:
            return self.hideable
        places = self.hideable.flatten().nonzero()[:, 0]
        chosen = places[torch.randperm(len(places))[: max(1, round(share * len(places)))]]
        return (
            torch.zeros_like(self.hideable).flatten().index_fill(0, chosen, 1).view_as(self.usable)
        )


class Measurements(Source):
    """An endless supply of examples from scans that have no true image.

    Each example hides a random part of one scan from the net, whose image must predict that part
    (SSDU). Whole views of a sinogram are hidden, whole lines of k-space that was sampled by
    lines, and else single samples, in all channels or coils at once. The strongest part of complex
    data, which is the centre of k-space, is always shown.

    Args:
        scans: Pairs of data and operator, as `torchtv.restore` takes them. They may differ in size.
        seed: Of every random choice.
        sigma: The noise's level, or one for each pair. If None, it is estimated.
        ndim: 3 for volumes.
        axis: Hide whole slices along this axis of the data, counted from the end: that of the
            views, for a projector from another library.
        equivariance: The weight of a second loss, for what no scan measures: the net's image is
            turned and measured again, and the net must give the turned image. It doubles the time
            of a step. Give 0 if the objects do not look alike at any angle.

    References:
        B. Yaman et al., "Self-supervised learning of physics-guided reconstruction neural networks
        without fully sampled reference data", Magn. Reson. Med. 84, 2020.
        D. Chen, J. Tachella and M. E. Davies, "Equivariant imaging: learning beyond the range
        space", ICCV 2021.
    """

    has_truth = False

    def __init__(
        self,
        scans: Sequence[tuple[ArrayLike, Operator | Physics]],
        seed: int = 0,
        *,
        sigma: ArrayLike | None = None,
        ndim: int = 2,
        axis: int | None = None,
        equivariance: float = 1.0,
    ) -> None:
        if len(scans) == 0 or not all(isinstance(s, Sequence) and len(s) == 2 for s in scans):
            raise ValueError("scans must be a list of one (data, operator) pair or more")
        if not 0 <= equivariance < math.inf:
            raise ValueError(f"equivariance must be a weight from 0 up, not {equivariance!r}")
        self.seed, self.equivariance = seed, equivariance
        operators = {id(operator): as_operator(operator) for _, operator in scans}
        images = []
        for number, (data, given) in enumerate(scans):
            data = as_finite(data, f"scan {number}").detach()
            batch, operator = _batched(data, operators[id(given)], ndim)
            images += [(number, own, operator) for own in batch.split(1)]
        groups = [_groups(own, operator(), axis, f"scan {n}") for n, own, operator in images]
        if sigma is None:
            levels = _estimated([(own, operator()) for _, own, operator in images], ndim)
        else:
            levels = _given(sigma, len(scans))[[number for number, *_ in images]]
        self._scans = [
            _Scan(*image[1:], level, *own)
            for image, level, own in zip(images, levels, groups, strict=True)
        ]

    def _draw(self, shared: torch.Generator) -> Example:
        scan = any_of(self._scans)
        hidden = scan.hidden(uniform(*_HIDDEN))
        parts = {"shown": (scan.usable & ~hidden)[0], "hidden": hidden[0]}
        chance = {"seed": torch.randint(2**31, ())}
        return Example((scan.data[0], scan.operator()), scan.sigma, scan.data[0], parts | chance)

    def fingerprint(self) -> str:
        first = self[0, 0]
        places = cast(Tensor, first.keywords["hidden"]).flatten().nonzero()
        return (
            f"{len(self._scans)} scans, seed {self.seed}, equivariance {self.equivariance:g}, "
            f"first sigma {first.sigma:.4g}, first data {tuple(first.target.shape)} of magnitude "
            f"{first.target.abs().mean():.4g}, hidden at {places[:3, 0].tolist()}"
        )

    def pairs(self, predict: Callable[[Example], Tensor], batch: Example) -> list[Pair]:
        """The hidden samples and their prediction, over the data's magnitude."""
        data, operator = batch.target, cast(Operator, batch.inputs[1])
        drawn = cast(Mapping[str, Tensor], batch.keywords)
        shown, hidden, seeds = drawn["shown"], drawn["hidden"], drawn["seed"]
        partly = Mask(shown) @ operator
        image = predict(Example((shown * data, partly), batch.sigma, data))
        weighed = _ramp_weighted if operator.has_ramp else torch.clone
        scale = hidden / (_magnitude(weighed(shown * data)) * _magnitude(hidden.to(data.real)))
        pairs = [Pair(weighed(scale * operator(image)), weighed(scale * data))]
        if self.equivariance and torch.is_grad_enabled():
            turned = _turned(image.detach(), seeds)
            again = operator(turned)
            noise = torch.cat([_noise(again[:1], seed) for seed in seeds.tolist()])
            again = again + batch.sigma.view(-1, *[1] * (data.ndim - 1)) * noise * (data != 0)
            result = predict(Example((again, operator), batch.sigma, data))
            unit = _magnitude(turned)
            pairs.append(Pair(result / unit, turned / unit, self.equivariance))
        return pairs

    def with_held_out(self) -> tuple[Self, Self]:
        """Every tenth scan; or of a few scans, some samples that training never sees."""
        training, validation = copy.copy(self), copy.copy(self)
        if len(self._scans) >= _FEWEST_SCANS:
            training._scans, validation._scans = less_a_tenth(self._scans)
            return training, validation
        with seeded(self.seed):
            reserved = [(scan, scan.hidden(_HIDDEN[0])) for scan in self._scans]
        training._scans = [
            replace(s, usable=s.usable & ~own, hideable=s.hideable & ~own) for s, own in reserved
        ]
        validation._scans = [replace(s, hideable=own, hides_all=True) for s, own in reserved]
        return training, validation


def _given(sigma: ArrayLike, count: int) -> Tensor:
    levels = as_finite(sigma, "sigma").detach().flatten()
    if len(levels) not in (1, count) or levels.is_complex() or (levels < 0).any():
        raise ValueError(f"sigma must be a number from 0 up, or one for each scan, not {sigma}")
    return levels.float().expand(count)


@torch.no_grad()
def _batched(data: Tensor, operator: Operator, ndim: int) -> tuple[Tensor, Callable[[], Operator]]:
    """The data with the leading axes that make its image `(B, C, *size)`, and their operator."""
    image = operator.adjoint(data)
    missing = ndim + 2 - image.ndim
    if not 0 <= missing <= 2:
        raise ValueError(
            f"operator.H(data) has shape {tuple(image.shape)}, which is no image with ndim={ndim}"
        )
    return data[(None,) * missing], lambda: on_batches(operator, missing) if missing else operator


def _estimated(scans: Sequence[tuple[Tensor, Operator]], ndim: int) -> Tensor:
    """Each scan's noise. An estimate is slow, so if a few agree they stand for all."""

    @functools.cache
    def level(number: int) -> float:
        info = torchtv.restore(*scans[number], ndim=ndim, max_iter=1, tol=0, return_info=True)[1]
        return float(cast(Tensor, info.sigma))

    few = torch.tensor([level(k * (len(scans) - 1) // (_SAMPLED - 1)) for k in range(_SAMPLED)])
    if few.max() < _AGREEING * few.min():
        return few.median().expand(len(scans))
    return torch.tensor([level(number) for number in range(len(scans))])


@torch.no_grad()
def _groups(data: Tensor, operator: Operator, axis: int | None, name: str) -> tuple[Tensor, Tensor]:
    """Which groups of samples may be shown, and which hidden."""
    if axis is not None and not -data.ndim < axis < 0:
        raise ValueError(f"axis counts from the end of the data, as -1 does, not {axis!r}")
    # A sample of 0 may be a measurement. One that no image can change is none.
    measured = operator(_noise(operator.adjoint(data), 0)) != 0
    if axis is None and operator.has_ramp:
        axis = -2
    together = [other for other in range(1, data.ndim) if axis not in (None, other - data.ndim)]
    if axis is None:
        together = [1] if data.ndim > 2 else []
        lines = [a for a in range(2, data.ndim) if (measured == measured.narrow(a, 0, 1)).all()]
        together += [] if measured.all() else lines
    energy = (data * measured).abs().square()
    if together:
        measured, energy = measured.any(together, True), energy.sum(together, True)
    measured, energy = measured.cpu(), energy.cpu()
    hideable = measured
    if data.is_complex():
        rank = math.ceil((1 - _STRONGEST) * int(measured.sum()))
        hideable = measured & (energy <= energy[measured].kthvalue(max(rank, 1)).values)
    if hideable.sum() < 3 or not energy.any():
        raise ValueError(f"{name} is all zero, or has too few views, lines or samples to split")
    return torch.ones_like(measured), hideable


def _magnitude(x: Tensor) -> Tensor:
    """Each image's root mean square, kept above zero."""
    squares = x.abs().square().mean(tuple(range(1, x.ndim)), keepdim=True)
    return squares.sqrt().clamp_min(torch.finfo(squares.dtype).tiny ** 0.5)


def _ramp_weighted(sinogram: Tensor) -> Tensor:
    """Filtered so that its energy is that of the image. A projection hides the fine detail."""
    count = sinogram.shape[-1]
    ramp = (torch.fft.fftfreq(2 * count, device=sinogram.device).abs() + 1 / count).sqrt()
    filtered = torch.fft.ifft(torch.fft.fft(sinogram, 2 * count) * ramp)[..., :count]
    return filtered if sinogram.is_complex() else filtered.real


def _noise(like: Tensor, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(like.shape, dtype=like.dtype, generator=generator).to(like.device)


def _turned(images: Tensor, seeds: Tensor) -> Tensor:
    """Each image by an angle of its own, in the plane of the last two axes."""
    if images.is_complex():
        return torch.complex(_turned(images.real, seeds), _turned(images.imag, seeds))
    planes, aspect = images.flatten(1, -3), images.shape[-2] / images.shape[-1]
    angles = (seeds / 2**31 * math.tau).to(images)
    cos, sin, zero = angles.cos(), angles.sin(), torch.zeros_like(angles)
    turns = torch.stack([cos, -sin * aspect, zero, sin / aspect, cos, zero], 1).view(-1, 2, 3)
    grid = functional.affine_grid(turns, list(planes.shape), align_corners=False)
    return functional.grid_sample(planes, grid, "bicubic", "reflection", False).view_as(images)
