"""The coils' noise, and the few virtual coils whose noise is white."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import as_finite

_MOST_SAMPLES, _LEAST_PER_COIL = 40_000, 8
_LEAST_VARIANCE = 0.01  # of the mean, so that a dead or repeated coil is not amplified
_ALWAYS_KEPT, _DROPPED_ENERGY = 8, 1e-3
_DEAD = 1e-10  # of the strongest coil's energy: one that is blank, or repeats the others


class Noise(NamedTuple):
    """The coils' covariance, and the level of the `rim` that it came from; 0 for a noise scan."""

    covariance: Tensor
    rim: float = 0.0

    @property
    def sigma(self) -> float:
        return level_of(self.covariance)

    def given(self, sigma: float) -> Tensor:
        """The covariance for this lower level: the more of the rim is signal, the whiter."""
        return (sigma / self.sigma) ** 2 * _whiter(self.covariance, (sigma / self.rim) ** 2)


def _whiter(covariance: Tensor, power: float) -> Tensor:
    """The covariance to this power, at its own level."""
    variances, vectors = torch.linalg.eigh(covariance)
    powers = variances.abs() ** power
    return (vectors * (powers * variances.mean() / powers.mean())) @ vectors.mH


def rim_noise(scan: Tensor, ndim: int) -> Noise:
    """The noise of one scan, from the rim of its k-space.

    The rim still holds some signal, whose own covariance shows further in. As much of that is taken
    off as leaves the rest most nearly white, so no coupling is claimed that signal can explain.
    """
    sampled = (scan != 0).any(0)
    places = sampled.flatten().nonzero()[:, 0]
    places = places[:: len(places) // _MOST_SAMPLES + 1]
    indices = torch.unravel_index(places.cpu(), sampled.shape)[-ndim:]
    offsets = [at / side - 0.5 for at, side in zip(indices, scan.shape[-ndim:], strict=True)]
    inward = torch.stack(offsets).norm(dim=0).argsort(descending=True, stable=True)
    samples, count = scan.flatten(1)[:, places].cpu()[:, inward], len(places)
    rim = _covariance(samples[:, : count // 5 + 1])
    white = rim.diagonal().mean() * torch.eye(len(rim), dtype=rim.dtype)
    if count < 5 * _LEAST_PER_COIL * len(scan) or len(scan) == 1:
        return Noise(white, level_of(rim))
    shares = torch.linspace(0, 1, 64, dtype=torch.float64)[:, None, None] ** 3
    candidates = rim - shares * _covariance(samples[:, count // 3 : 4 * count // 5])
    variances = torch.linalg.eigvalsh(candidates) + 1e-9 * white[0, 0].real
    whiteness = variances.log().mean(1) - variances.mean(1).log()
    best = whiteness.nan_to_num(-torch.inf).argmax()
    # So few samples would make white noise look this uneven by chance, and signal more so.
    chance = len(scan) / (count // 5) * (rim.trace() / candidates[best].trace()).real
    power = (1 - chance / variances[best].log().var()).nan_to_num(0).clamp_min(0)
    return Noise(_whiter(candidates[best], float(power)), level_of(rim))


def measured_noise(noise_scan: object, coils: int) -> Noise:
    samples = as_finite(noise_scan, "noise_scan").detach()
    if samples.ndim < 2 or len(samples) != coils or samples[0].numel() < 2 * coils:
        raise ValueError(
            f"noise_scan must be ({coils}, N): at least {2 * coils} samples of noise alone from "
            f"each coil. Its shape is {tuple(samples.shape)}"
        )
    if not samples.any():
        raise ValueError("noise_scan is 0 throughout")
    return Noise(_covariance(samples.flatten(1).cpu()))


def _covariance(samples: Tensor) -> Tensor:
    samples = samples.to(torch.complex128)
    return samples @ samples.mH / samples.shape[1]


def level_of(covariance: Tensor) -> float:
    """The deviation of a complex sample's noise, in the mean over the coils."""
    return float(covariance.diagonal().real.mean().sqrt())


def whitening(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix that makes the noise white, at its mean level, and its inverse."""
    variances, vectors = torch.linalg.eigh(covariance)
    variances = (variances / variances.mean()).nan_to_num(1).clamp_min(_LEAST_VARIANCE)
    return (vectors * variances.rsqrt()) @ vectors.mH, (vectors * variances.sqrt()) @ vectors.mH


def virtual_coils(signal: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The matrices to and from white coils that hold all but a trace of `(coils, ...)` signal."""
    whiten, colour = whitening(covariance)
    power = _covariance(signal.flatten(1).cpu())
    energies, components = torch.linalg.eigh(whiten @ power @ whiten.mH)
    alive = int((energies > _DEAD * energies[-1]).sum())
    noise = level_of(covariance) * (1 + math.sqrt(len(signal) / signal[0].numel()))
    energies = (energies - noise**2).clamp_min(0)  # what noise alone may reach
    needed = int((energies.cumsum(0) > _DROPPED_ENERGY * energies.sum()).sum())
    kept = components[:, -min(max(needed, _ALWAYS_KEPT), alive) :]
    return (kept.mH @ whiten).to(signal), (colour @ kept).to(signal)


def mixed(matrix: Tensor, coils: Tensor) -> Tensor:
    """`matrix` applied along the first axis."""
    return torch.tensordot(matrix, coils, 1)
