"""Random acquisitions that turn a clean patch into a training example.

In each, `sigma` is the range of the Gaussian noise's standard deviation, on the images' scale.
`SelfSupervised` needs no clean patch.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import cast

import torch
from torch import Tensor, nn

from torchtv import psf, simulate
from torchtv.extend import Physics, as_operator
from torchtv.operators import Blur, Mosaic, Operator, SplineSampling
from unrolled.training.augment import uniform
from unrolled.training.examples import Example, any_of
from unrolled.training.noisy import SelfSupervised

__all__ = ["Blurred", "Measured", "Mosaicked", "Noisy", "Scattered", "SelfSupervised"]

_MARGIN = 4
_BAYER = ("RGGB", "GRBG", "GBRG", "BGGR")
_OTHER_PATTERNS = ("xtrans", "xtrans", "panchromatic", "RRGG/RRGG/GGBB/GGBB", "RGB/GBR/BRG", "CYYM")


@dataclass(frozen=True)
class _WithNoise:
    sigma: tuple[float, float]

    def __post_init__(self) -> None:
        _check_range(self.sigma, "sigma")


@dataclass(frozen=True)
class Noisy(_WithNoise):
    """Examples for `denoise`."""

    sigma: tuple[float, float] = (2 / 255, 55 / 255)

    def __call__(self, clean: Tensor, shared: torch.Generator) -> Example:
        return _example(clean, (), uniform(*self.sigma), clean)


@dataclass(frozen=True)
class Mosaicked(_WithNoise):
    """Examples for `demosaic`. A share `noisy` of them has noise.

    With no `pattern`, four batches in five have a Bayer pattern and the rest have other ones.
    """

    sigma: tuple[float, float] = (0.5 / 255, 25 / 255)
    noisy: float = 0.25
    pattern: str | None = None

    def __call__(self, clean: Tensor, shared: torch.Generator) -> Example:
        pattern = self.pattern or _any_pattern(shared)
        sigma = _level(self.sigma) if uniform(0, 1) < self.noisy else 0.0
        return _example(Mosaic(pattern)(clean), (pattern,), sigma, clean)


@dataclass(frozen=True)
class Blurred(_WithNoise):
    """Examples for `deblur`: Gaussians, disks, streaks and shakes, with real borders.

    `sides` is the range of the psf's size. The example is smaller than the patch by that less one.
    """

    sigma: tuple[float, float] = (0.5 / 255, 20 / 255)
    sides: tuple[int, int] = (7, 25)

    def __call__(self, clean: Tensor, shared: torch.Generator) -> Example:
        side = 2 * round(uniform(*self.sides, shared) / 2 - 0.5) + 1
        kernel = _any_psf(side)[None]
        blurred = Blur(kernel, "valid")(clean)
        sharp = _inside(clean, side // 2)
        return _example(blurred, (kernel,), _level(self.sigma), sharp)


@dataclass(frozen=True)
class Scattered(_WithNoise):
    """Examples for `resample`: shaken grids, shifted frames and random points, with real borders.

    The example is 8 pixels smaller than the patch, and has positions of its own. A share `blurred`
    of the batches is seen through a psf too.
    """

    sigma: tuple[float, float] = (0.5 / 255, 25 / 255)
    blurred: float = 0.25

    def __call__(self, clean: Tensor, shared: torch.Generator) -> Example:
        height, width = clean.shape[-2:]
        shape = height - 2 * _MARGIN, width - 2 * _MARGIN
        positions = _any_positions(shape, shared)
        target, keywords = _inside(clean, _MARGIN), dict[str, object](per_image=True)
        if uniform(0, 1, shared) < self.blurred:
            keywords["psf"] = kernel = psf.gaussian(uniform(0.5, 1.6), 2 * _MARGIN + 1)[None]
            clean = Blur(kernel, "reflect")(clean)
        values = SplineSampling(positions + _MARGIN, (height, width), "reflect")(clean)
        example = _example(values, (positions, shape), _level(self.sigma), target)
        return example._replace(keywords=keywords)


Instrument = Operator | Physics


@dataclass(frozen=True)
class Measured:
    """Examples for `restore`: a patch seen through any operator, real or complex.

    Args:
        operator: Takes `(B, C, *size)` patches, and keeps their first axis. Each example may have
            its own: give a list to draw from, or a function from the patch to an operator.
        sigma: The range of the Gaussian noise on each sample of the data, on the data's scale.
        gain: In place of `sigma`, for photon noise: the range of the value of one photon.
    """

    operator: Instrument | Sequence[Instrument] | Callable[[Tensor], Instrument]
    sigma: tuple[float, float] | None = None
    gain: tuple[float, float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if (self.sigma is None) == (self.gain is None):
            raise ValueError("give sigma=(low, high), or for photon noise gain=(low, high)")
        _check_range(*((self.sigma, "sigma") if self.gain is None else (self.gain, "gain")))
        if self.gain is not None and self.gain[0] == 0:
            raise ValueError(f"gain must be above 0, not {self.gain!r}")
        if isinstance(self.operator, Sequence) and not self.operator:
            raise ValueError("operator is an empty list: give at least one")

    @torch.no_grad()
    def __call__(self, clean: Tensor, shared: torch.Generator) -> Example:
        operator = self._operator_for(clean)
        exact = as_operator(operator)(clean[None])
        if exact.shape[:1] != (1,):
            raise ValueError(
                f"operator must keep the batch axis, but takes {(1, *clean.shape)} to "
                f"{tuple(exact.shape)}"
            )
        exact = exact[0]
        if self.sigma is not None:
            sigma = _level(self.sigma)
            noisy = exact + sigma * torch.randn(exact.shape, dtype=exact.dtype).to(exact)
            return Example((noisy, operator), torch.tensor(sigma), clean)
        if exact.is_complex():
            raise ValueError("gain is for photon counts, but the operator gives complex data")
        gain, exact = _level(cast(tuple[float, float], self.gain)), exact.clamp_min(0)
        counts = torch.poisson(exact.cpu() / gain).to(exact)
        level = (gain * exact.mean()).sqrt()
        return Example((gain * counts, operator), level, clean, {"noise": "poisson"})

    def _operator_for(self, clean: Tensor) -> Instrument:
        given = self.operator
        if isinstance(given, Sequence):
            return any_of(given)
        is_function = callable(given) and not isinstance(given, nn.Module)
        return cast(Instrument, given(clean) if callable(given) and is_function else given)


def _check_range(levels: object, name: str) -> None:
    pair = levels if isinstance(levels, Sequence) else ()
    if not (len(pair) == 2 and 0 <= pair[0] <= pair[1] < math.inf):
        raise ValueError(f"{name} must be a range (low, high) from 0 up, not {levels!r}")


def _level(levels: tuple[float, float]) -> float:
    """Evenly in its logarithm, or in itself if the range begins at 0."""
    low, high = levels
    if low == high:
        return low
    return math.exp(uniform(math.log(low), math.log(high))) if low else uniform(low, high)


def _example(data: Tensor, others: tuple[object, ...], sigma: float, target: Tensor) -> Example:
    noisy = data + sigma * torch.randn(data.shape)
    return Example((noisy, *others), torch.tensor(sigma), target)


def _inside(image: Tensor, margin: int) -> Tensor:
    return image[..., margin : image.shape[-2] - margin, margin : image.shape[-1] - margin]


def _any_pattern(generator: torch.Generator) -> str:
    def pick(choices: tuple[str, ...] | str) -> str:
        return choices[int(torch.randint(len(choices), (), generator=generator))]

    draw = uniform(0, 1, generator)
    if draw < 0.8:
        return pick(_BAYER)
    if draw < 0.94:
        return pick(_OTHER_PATTERNS)
    return "".join("RGB"[i % 3] for i in torch.randperm(36, generator=generator).tolist())


def _any_psf(side: int) -> Tensor:
    """A Gaussian, a disk, a streak or a shake that fits a square of this odd side."""
    draw, reach = uniform(0, 1), side // 2
    if draw < 0.25:
        return psf.gaussian(uniform(0.5, max(1, reach / 3)), side)
    if draw < 0.4:
        kernel = psf.disk(uniform(1, min(reach, 7)))
    elif draw < 0.55:
        kernel = psf.motion(uniform(2, 2 * reach), uniform(0, 180))
    else:
        kernel = shake(side)
    return torch.nn.functional.pad(kernel, [(side - len(kernel)) // 2] * 4)


def shake(side: int) -> Tensor:
    """The trace of a random walk with inertia, drawn with a soft pen."""
    velocity = torch.randn(64, 2).cumsum(0)
    path = (velocity - uniform(0, 1) * velocity.mean(0)).cumsum(0)
    path = path - path.mean(0)
    path = path * (uniform(0.5, 1) * (side // 2 - 0.5) / path.abs().max()) + side // 2
    distances = (torch.arange(side) - path[..., None]) / uniform(0.35, 0.8)
    rows, columns = torch.exp(-distances.square() / 2).unbind(1)
    kernel = rows.T @ columns
    return kernel / kernel.sum()


def _any_positions(shape: tuple[int, int], shared: torch.Generator) -> Tensor:
    """A shaken grid, four shifted frames of half the size, or points at random: `(M, 2)`."""
    draw, grid = uniform(0, 1, shared), simulate.grid(shape)
    if draw < 0.5:
        model = simulate.coloured_noise if uniform(0, 1) < 0.6 else simulate.vibration
        seed = int(torch.randint(2**31, ()))
        return (grid + model(shape, uniform(0.2, 1.6), uniform(6, 30), seed=seed)).flatten(0, 1)
    if draw < 0.65:
        return (grid + uniform(0.1, 0.6) * torch.randn(grid.shape)).flatten(0, 1)
    if draw < 0.75:
        return (grid[::2, ::2] + 2 * torch.rand(4, 1, 1, 2) - 0.5).flatten(0, 2)
    count = round(math.prod(shape) * 2 ** uniform(-2, 1, shared))
    return torch.rand(count, 2) * torch.tensor(shape) - 0.5
