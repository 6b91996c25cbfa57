"""How well a blur explains an image's power spectrum, by Whittle's likelihood.

A scene's power falls as some power of the frequency, from a level that depends on the direction.
A blur multiplies it by its own, and white noise adds a floor.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, tiny
from torchtv.operators.grid import grid_fft, grid_frequencies

_EXPONENTS = (1.7, 2.2, 2.7, 3.2)
_SECTORS, _ROUNDS = 8, 5
_LOWEST = 3.05  # cycles across the image: the taper spoils anything lower


@dataclass(frozen=True)
class Spectrum:
    """The periodogram of `(B, C, *size)` real images, whose channels count as one.

    Attributes:
        power: `(B, frequencies)`, over the noise's variance.
        scenes: `(exponents, frequencies)`: the power laws.
        sectors: `(frequencies, sectors)`: 1 in each one's sector, or nowhere if it does not count.
        frequencies: Each axis's, in cycles a sample.
    """

    power: Tensor
    scenes: Tensor
    sectors: Tensor
    frequencies: list[Tensor]

    @classmethod
    def of(cls, images: Tensor, sigma: Tensor, least: Tensor) -> "Spectrum":
        """With the noise raised from `sigma` to `least`, so that anything fainter hardly counts."""
        least = least.maximum(sigma).clamp_min(tiny(sigma))
        size, taper = images.shape[2:], images.new_ones(())
        for length in size:
            taper = taper[..., None] * torch.hann_window(length, device=images.device).to(images)
        grey = images.sum(1) / images.shape[1] ** 0.5  # the noise keeps its variance
        grey = (grey - grey.flatten(1).mean(1).reshape(-1, *[1] * len(size))) * taper
        grey = grey / (least * taper.norm()).reshape(-1, *[1] * len(size))
        frequencies = grid_frequencies(images, size)
        axes = [f.flatten() for f in torch.broadcast_tensors(*frequencies)]
        cycles = torch.stack([f * length for f, length in zip(axes, size, strict=True)]).norm(dim=0)
        pitch = torch.stack(axes).mul(math.pi).sin().norm(dim=0).clamp_min(1e-3)
        turns = torch.atan2(axes[0], axes[-1]) / math.pi
        sector = (turns * _SECTORS).round() % _SECTORS
        members = (sector[:, None] == torch.arange(_SECTORS, device=images.device)) & (
            cycles > _LOWEST
        )[:, None]
        scenes = pitch ** -pitch.new_tensor(_EXPONENTS)[:, None]
        power = abs2(grid_fft(grey, size)).flatten(1) + (1 - (sigma / least).square())[:, None]
        return cls(power, scenes, members.to(pitch), frequencies)

    def gain(self, psf: Tensor, scale: float = 1.0) -> Tensor:
        """`(..., frequencies)`: the power of `(..., *size)` kernels, made `scale` times as wide."""
        gain = abs2(scaled_transfer(psf, self.frequencies, scale))
        for axis in range(-len(self.frequencies), 0):  # the taper mixes neighbours
            length = gain.shape[axis]
            edged = torch.cat([gain.narrow(axis, 1, 1), gain, gain.narrow(axis, -1, 1)], axis)
            gain = (4 * gain + edged.narrow(axis, 0, length) + edged.narrow(axis, 2, length)) / 6
        return gain.flatten(-len(self.frequencies))

    def misfit(self, gains: Tensor) -> Tensor:
        """`(K, B)`: the least mean negative log-likelihood of `(K, B or 1, frequencies)` gains."""
        shapes, power = gains[..., None, :] * self.scenes, self.power[:, None]
        counted, floor = self.sectors.sum(1), tiny(power)
        # A start from the frequencies that stand well above the noise.
        level = ((power * gains[..., None, :] / self.scenes) @ self.sectors + floor) / (
            gains[..., None, :].square() @ self.sectors + floor
        )
        for _ in range(_ROUNDS):
            signal = shapes * (level @ self.sectors.T)
            trust = signal / (signal + 1).square()
            wanted, has = ((trust * v) @ self.sectors for v in (power, signal + 1))
            level = level * ((wanted + floor) / (has + floor)).clamp(0.05, 20)
        expected = shapes * (level @ self.sectors.T) + 1
        return ((expected.log() + power / expected) @ counted).amin(-1) / counted.sum()


def scaled_transfer(psf: Tensor, frequencies: list[Tensor], scale: float) -> Tensor:
    """The transform about its centre of a kernel made `scale` times as wide."""
    transfer = psf.to(frequencies[0].dtype.to_complex())
    for axis, along in enumerate(frequencies, -len(frequencies)):
        taps = torch.arange(psf.shape[axis], device=psf.device) - psf.shape[axis] // 2
        waves = torch.exp(-2j * math.pi * scale * taps[:, None] * along.flatten())
        transfer = (transfer.movedim(axis, -1) @ waves).movedim(-1, axis)
    return transfer
