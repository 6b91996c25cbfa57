"""Coil maps by ESPIRiT."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, real_dtype, safe_sqrt, tiny, whole
from torchtv.mri import coils
from torchtv.mri.calibration import WIDTH, Region, calibration_region, patches
from torchtv.mri.kspace import take_kspace
from torchtv.operators.grid import window
from torchtv.operators.samplers.cartesian import centred_ifft
from torchtv.typing import ArrayT

_KERNEL = {2: 6, 3: 4}
_LEAST_SINGULAR = 0.02  # of the greatest
_POWER_STEPS = 12
_FOLDED = (0.85, 0.97)  # the second eigenvalues over which a second map fades in
_LEAST_FOLDED = 0.01  # of the image's energy
_CHUNK = 2**18  # matrix entries at a time, which stay in the cache


class Sensitivities(NamedTuple):
    """One scan's maps.

    Attributes:
        sets: `(1, coils, *shape)`: the virtual coils' maps, times the image's smooth phase. If the
            subject reaches past the field of view and folds in, a second set follows.
        gains: For each set, what takes its image to that of the real coils: the phase for the
            first, and for the second its length, which is 0 where nothing folds in.
    """

    sets: Tensor
    gains: Tensor


@torch.no_grad()
def espirit(
    kspace: ArrayT,
    *,
    calibration: int = WIDTH,
    ndim: int = 2,
    channel_axis: int | None = None,
    time_axis: int | None = None,
) -> ArrayT:
    """Each coil's sensitivity, from the densely sampled centre of Cartesian k-space.

    The maps' squares sum to one at every pixel. Their phase is counted from the strongest
    combination of the coils, so the image keeps its own. No gradient passes through them.

    Args:
        kspace: Centred `(coils, H, W)`, with 0 where not sampled, or a batch of those. The
            calibration region is found, and a few holes in it do no harm.
        calibration: The most samples across that region.
        ndim: 3 for volumes, `(coils, D, H, W)`.
        channel_axis: Where the coils are, if not just before the Fourier axes.
        time_axis: For a series, its axis. The frames share the maps of their mean.

    Returns:
        `(coils, *shape)` or a batch of those, for `operators.CartesianFourier(mask, maps)`.

    Examples:
        >>> import torch, torchtv
        >>> coil_images = torch.tensor([3.0, 4.0])[:, None, None] * (1 + torch.rand(32, 32))
        >>> kspace = torchtv.operators.CartesianFourier(torch.ones(32, 32))(coil_images)
        >>> torchtv.mri.espirit(kspace)[:, 16, 16].abs().round(decimals=2)
        tensor([0.6000, 0.8000])

    References:
        M. Uecker et al., "ESPIRiT: an eigenvalue approach to autocalibrating parallel MRI", Magn.
        Reson. Med. 71, 2014.
    """
    scans, axes = take_kspace(kspace, ndim, channel_axis, time_axis)
    most = whole(calibration, "calibration")
    maps = scans.new_ones(*scans.shape[:2], *scans.shape[-ndim:])
    for scan, own in zip(scans, maps, strict=True):
        if len(scan) > 1:
            region = calibration_region(scan, ndim, coils.rim_noise(scan, ndim), most)
            found = sensitivities(region, scan.shape[-ndim:])
            own.copy_(coils.mixed(region.to_real, found.sets[0] * found.gains[0].conj()))
    maps = maps if axes.leading == 2 else maps[0]
    return cast(ArrayT, maps if isinstance(kspace, Tensor) else maps.numpy())


@torch.no_grad()
def sensitivities(region: Region, shape: Sequence[int]) -> Sensitivities:
    """ESPIRiT, for an image of this shape."""
    to_real, images = region.to_real, _blurred_images(region, shape)
    lags = _projector_by_lag(region.samples, region.sigma / region.peak)
    (first, second), energy = _eigenvectors(lags, images), abs2(images).sum(0)

    def inner(left: Tensor, right: Tensor) -> Tensor:
        """Over the real coils."""
        return (left.conj() * coils.mixed(to_real.mH @ to_real, right)).sum(0)

    first = first / safe_sqrt(inner(first, first).real)
    real = coils.mixed(to_real, region.samples).flatten(1)
    strongest = torch.linalg.eigh((real @ real.mH).cpu())[1][:, -1].to(real)
    strongest = strongest / strongest[strongest.abs().argmax()].sgn()
    phase = coils.mixed(strongest.conj() @ to_real, first).sgn()
    sets, gains = [first], [phase + (phase == 0)]
    if (energy * abs2(second).sum(0)).sum() > _LEAST_FOLDED * energy.sum():
        sets.append(second := second - inner(first, second) * first)
        gains.append(inner(second, second).sqrt())
    return Sensitivities(torch.stack(sets), torch.stack(gains))


def _projector_by_lag(region: Tensor, sigma: float) -> Tensor:
    """The projector on the patches that signal can make, summed to `(coils, coils, *lags)`."""
    kernel = [min(_KERNEL[region.ndim - 1], (side + 2) // 3) for side in region.shape[1:]]
    matrix = patches(region, kernel)
    energies, vectors = torch.linalg.eigh((matrix @ matrix.mH).cpu())
    noise_edge = sigma * sum(map(math.sqrt, matrix.shape))  # of Marchenko and Pastur
    least = (_LEAST_SINGULAR**2 * energies[-1]).clamp_min(noise_edge**2).minimum(energies[-1] / 10)
    signal = vectors[:, energies >= least].to(region)
    projector = (signal @ signal.mH).reshape(len(region), math.prod(kernel), len(region), *kernel)
    flipped = projector.flip(list(range(3, projector.ndim)))
    lags = region.new_zeros(len(region), len(region), *[2 * taps - 1 for taps in kernel])
    for index, tap in enumerate(torch.cartesian_prod(*map(torch.arange, kernel)).tolist()):
        window(lags, tap, kernel).add_(flipped[:, index])
    return lags / math.prod(kernel)


def _blurred_images(region: Region, shape: Sequence[int]) -> Tensor:
    """The coil images, under a triangular window: its blur never changes an image's sign."""
    samples = region.samples
    for axis, (part, middle) in enumerate(zip(region.box, region.centre, strict=True), 1):
        offsets = torch.arange(part.start, part.stop, device=samples.device) - middle
        reach = max(min(middle - part.start, part.stop - 1 - middle), 1) + 1
        taper = (1 - offsets.abs() / reach).clamp_min(0)
        samples = samples * taper.reshape(-1, *[1] * (len(shape) - axis))
    kspace = samples.new_zeros(len(samples), *shape)
    kspace[(slice(None), *region.box)] = samples
    return centred_ifft(kspace, len(shape))


def _eigenvectors(lags: Tensor, images: Tensor) -> Tensor:
    """`(2, coils, *shape)`: each pixel's first, and its second where that is signal too."""
    waves = []
    for count, side in zip(lags.shape[2:], images.shape[1:], strict=True):
        lag, at = (
            torch.arange(n, dtype=real_dtype(lags), device=lags.device) for n in (count, side)
        )
        waves.append(torch.exp(2j * math.pi / side * torch.outer(lag - count // 2, at - side // 2)))
    rows, parts = max(1, _CHUNK // (len(images) * images[:, 0].numel())), []
    for start, own in zip(images.split(rows, 1), waves[0].split(rows, 1), strict=True):
        matrices = lags
        for wave in (own, *waves[1:]):
            matrices = torch.tensordot(matrices, wave, ([2], [0]))
        # From the blurred images few steps are needed, and the vectors keep their smooth phase.
        first, value = _power_steps(matrices, start + tiny(start))
        rest, second = matrices - value * first[:, None] * first.conj(), torch.zeros_like(first)
        if abs2(rest).sum((0, 1)).amax() > _FOLDED[0] ** 2:
            second, value = _power_steps(rest, torch.ones_like(first))
            second = second * ((value - _FOLDED[0]) / (_FOLDED[1] - _FOLDED[0])).clamp(0, 1)
        parts.append(torch.stack([first, second]))
    return torch.cat(parts, 2)


def _power_steps(matrices: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    for _ in range(_POWER_STEPS):
        vectors = (matrices * vectors).sum(1)
        value = safe_sqrt(abs2(vectors).sum(0))
        vectors = vectors * (1 / value)
    return vectors, value
