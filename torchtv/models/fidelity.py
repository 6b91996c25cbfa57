"""The data term that `noise=`, `confidence=` and `radius=` stand for."""

import torch
from torch import Tensor

from torchtv._base.tensors import as_finite, as_tensor, checkable, one_of, per_image, real_dtype
from torchtv.functionals import AbsoluteDistance, Functional, KullbackLeibler, SquaredDistance
from torchtv.functionals.balls import Ball, KullbackLeiblerBall, L1Ball, L2Ball, LInfBall
from torchtv.functionals.distances import Distance
from torchtv.functionals.rician import RicianDistance
from torchtv.problem import broadcast_parameter
from torchtv.typing import ArrayLike

_DISTANCES: dict[str, type[Distance]] = {
    "gaussian": SquaredDistance,
    "laplace": AbsoluteDistance,
    "impulse": AbsoluteDistance,
    "poisson": KullbackLeibler,
}
_BALLS: dict[str, type[Ball]] = {
    "gaussian": L2Ball,
    "laplace": L1Ball,
    "impulse": L1Ball,
    "poisson": KullbackLeiblerBall,
    "uniform": LInfBall,
}
NOISES = (*_BALLS, "rician")


def fidelity(
    data: Tensor,
    noise: str,
    confidence: Tensor | None,
    radius: ArrayLike | None,
    sigma: ArrayLike | None = None,
) -> Functional:
    """D(·, data), or with a `radius` the constraint that D's norm stays within it."""
    one_of(noise, NOISES, "noise")
    if noise == "poisson" and (data.is_complex() or (checkable(data) and data.amin() < 0)):
        raise ValueError(
            'noise="poisson" needs data that is real and not negative; clip it at 0 if a dark '
            "level was subtracted"
        )
    if noise == "rician":
        if data.is_complex() or sigma is None or radius is not None:
            raise ValueError('noise="rician" needs real data and sigma, and takes no radius')
        level = per_image(_per_image(sigma, data, "sigma"), data)
        return RicianDistance(data, confidence, sigma=level)
    if radius is not None:
        return _BALLS[noise](data, confidence, radius=_per_image(radius, data, "radius"))
    if noise == "uniform":
        raise ValueError('noise="uniform" has only a constrained form: give radius, not weight')
    return _DISTANCES[noise](data, confidence)


def _per_image(value: ArrayLike, data: Tensor, name: str) -> Tensor:
    tensor = as_finite(value, name)
    if tensor.is_complex() or tensor.numel() not in (1, len(data)):
        raise ValueError(
            f"{name} must be a real number, or one for each of the {len(data)} images, but has "
            f"shape {tuple(tensor.shape)} and type {tensor.dtype}; `confidence` weighs samples"
        )
    if checkable(tensor) and (tensor < 0).any():
        raise ValueError(f"{name} must be at least 0, not {tensor.min().item():g}")
    return tensor.to(data.device, real_dtype(data)).flatten()


def checked_confidence(
    confidence: ArrayLike | None, data: Tensor, known: Tensor | None = None
) -> Tensor | None:
    """`confidence`, shaped for `data`, and zero wherever `known` is False."""
    if confidence is None:
        return None if known is None else known.to(data.real.dtype)
    confidence = broadcast_parameter(as_tensor(confidence, "confidence"), data, "confidence")
    if checkable(confidence) and not (confidence >= 0).all():
        raise ValueError("confidence must lie between 0 and infinity, with no NaN")
    confidence = confidence if known is None else torch.where(known, confidence, 0)
    if checkable(confidence) and not confidence.flatten(1).any(1).all():
        raise ValueError("confidence is 0 for every sample of an image, so nothing is left to fit")
    return confidence
