"""New noise like an image's own, to within the few percent that training without truth needs."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

import torchtv
from torchtv.extend import NoiseModel, estimate_noise, local_mean, probe

_RANKS = (0.0, 0.25, 0.5, 0.75, 0.9, 0.97, 1.0)  # of brightness, between which noise is compared
_MOST_SAMPLES = 2**19
_MOST_DETAIL = 1.5  # times the model's variance: fine detail beyond that is the picture's own
_STEP = 0.3  # of the noise, by which the data is moved to see how much of it TV follows


@dataclass(frozen=True)
class Noise:
    """The tasks' model of the noise, and for each channel a factor on it at some brightnesses.

    That model is robust, so it falls short where noise has heavy tails, as few photons do. A net
    would keep what it misses as signal. Two plain mean squares correct it: that of the finest
    detail, and that of what total variation removes.
    """

    model: NoiseModel
    brightness: Tensor
    factors: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, image: Tensor) -> "Noise":
        """Measure a `(1, C, *size)` image."""
        model, part = estimate_noise(image), _middle(image)
        drawn, light = model.draw(part, probe(part)), _light(part)
        smooth, info = torchtv.denoise(part, ndim=part.ndim - 2, return_info=True)
        moved = torchtv.denoise(part + _STEP * drawn, ndim=part.ndim - 2, **info.settings)
        unfitted = drawn.conj() * (drawn - (moved - smooth) / _STEP)
        relief = local_mean((light - _light(light)).abs())
        terms = [x.abs().square() for x in (_finest(part), _finest(drawn), part - smooth)]
        maps = torch.stack([light, relief, *terms, unfitted.real])[:, 0].flatten(2)
        curves = torch.stack([_curve(own) for own in maps.unbind(1)], 1)
        return cls(model, *curves)

    def draw(self, image: Tensor, white: Tensor) -> Tensor:
        """Noise for any part of the image, made of as much `white` noise."""
        light, knots = _light(image)[0].flatten(1), self.brightness
        right = torch.searchsorted(knots, light.contiguous()).clamp(1, knots.shape[1] - 1)
        low, high = knots.gather(1, right - 1), knots.gather(1, right)
        share = ((light - low) / (high - low)).nan_to_num(0).clamp(0, 1)
        factor = self.factors.gather(1, right - 1).lerp(self.factors.gather(1, right), share)
        return factor.view(image.shape) * self.model.draw(image, white)


def _curve(maps: Tensor) -> Tensor:
    """A channel's brightnesses and factors, `(2, knots)`, from its samples of each map."""
    maps, knots = maps[:, maps[0].argsort(stable=True)], []
    cuts = [round(rank * maps.shape[1]) for rank in _RANKS[1:-1]]
    for own in maps.tensor_split(cuts, 1):
        light, relief, detail, expected, removed, unfitted = own if own.numel() else maps
        is_flat = relief <= relief.median()
        by_detail = (detail[is_flat].sum() / expected[is_flat].sum()).clamp_max(_MOST_DETAIL)
        ratios = torch.stack([by_detail, removed.sum() / unfitted.sum()]).nan_to_num(1, 1, 1)
        knots.append(torch.stack([light.mean(), ratios.amax().clamp_min(1).sqrt()]))
    return torch.stack(knots, 1)


def _light(image: Tensor) -> Tensor:
    return local_mean(local_mean(image.abs() if image.is_complex() else image))


def _finest(image: Tensor) -> Tensor:
    """The second difference down of that across, which few lenses pass."""
    return functional.pad(image.diff(2, -1).diff(2, -2), (1, 1, 1, 1))


def _middle(image: Tensor) -> Tensor:
    """The image, with its longest side halved about the middle until it is quick to denoise."""
    while image[0, 0].numel() > _MOST_SAMPLES:
        length, axis = max((n, axis) for axis, n in enumerate(image.shape[2:], 2))
        image = image.narrow(axis, length // 4, length // 2)
    return image
