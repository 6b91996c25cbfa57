"""Fit the noise model to the patches of an image that hold the least detail.

Patches are chosen by some of their frequencies and measured at the others. The two sets are
independent under Gaussian noise, so choosing the quietest patches does not understate it.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchtv.noise.model import NoiseModel, spectrum
from torchtv.noise.patches import Spectra, cut_patches, spectra

EPSILON = 1e-14  # a variance that is rounding error, in an image of unit range
LEAST_SAMPLES = 4


def fit_noise(
    images: Tensor,
    ndim: int = 2,
    valid: Tensor | None = None,
    *,
    photons: bool = False,
    white: bool = False,
) -> NoiseModel:
    """Fit each channel of `(B, C, *size)` images, in float64 on their device.

    Where the image cannot tell how the variance depends on the signal, it is taken as constant,
    or as proportional to the signal if `photons` is set. `white` rules out correlation, which
    blurred texture can mimic.
    """
    images = images.detach()
    if images.is_complex():
        real, imaginary = (
            fit_noise(part, ndim, valid, white=white) for part in (images.real, images.imag)
        )
        variance = real.variance + imaginary.variance
        correlation = (real.correlation + imaginary.correlation) / 2
        return NoiseModel(variance, torch.zeros_like(variance), variance, correlation)
    rows = images.flatten(0, 1)
    axes = [length > 1 and not white for length in rows.shape[1:]]
    with torch.autocast(images.device.type, enabled=False):
        if rows.numel() == 0:
            fits = rows.new_zeros(len(rows), 3 + ndim, dtype=torch.float64)
        elif valid is None:
            fits = _fit_patches(*cut_patches(rows), axes, photons)
        else:
            masks = valid.expand(images.shape).flatten(0, 1)
            pairs = zip(rows.split(1), masks.split(1), strict=True)
            fits = torch.cat([_fit_valid(row, mask, axes, photons) for row, mask in pairs])
    fits = fits.unflatten(0, images.shape[:2])
    return NoiseModel(fits[..., 0], fits[..., 1], fits[..., 2], fits[..., 3:])


def _fit_valid(row: Tensor, valid: Tensor, axes: list[bool], photons: bool) -> Tensor:
    patches, shape = cut_patches(row)
    whole = cut_patches(valid)[0][0].all(1)
    if 8 * whole.sum() >= len(whole):
        return _fit_patches(patches[:, whole], shape, axes, photons)
    # Too few patches are whole: read the valid samples, line after line, as one signal.
    samples = row[valid] if valid.any() else row.new_zeros(1)
    return _fit_patches(*cut_patches(samples[None]), [False] * len(axes), photons)


def _fit_patches(
    patches: Tensor, shape: tuple[int, ...], axes: list[bool], photons: bool
) -> Tensor:
    """Each row's mean variance, gain, offset, and correlation along the marked `axes`."""
    fits = patches.new_zeros(len(patches), 3 + len(axes), dtype=torch.float64)
    if patches.shape[2] < LEAST_SAMPLES:
        return fits
    patches = patches.to(torch.promote_types(patches.dtype, torch.float32))
    low, high = patches.amin((1, 2), keepdim=True), patches.amax((1, 2), keepdim=True)
    span = high - low
    patches = (patches - low).div_(torch.where(span > 0, span, 1)).float()
    low, span = low[:, 0].double(), span[:, 0].double()

    found, mean = spectra(patches, shape), patches.mean(2)
    alive = found.energy.sum(2) > EPSILON
    trust = _trust(patches, found, alive, photons)
    black = (-low / torch.where(span > 0, span, 1)).float() if photons else None
    power = torch.ones_like(found.energy[:, 0])
    gain, offset, variance = _fit_line(found, power, mean, trust, black)
    if any(axes):
        correlation = _fit_correlation(found, variance, trust)
        fits[:, 3:][:, axes] = correlation.double()
        if correlation.any():
            power = spectrum(found.cosines, correlation)
            gain, offset, variance = _fit_line(found, power, mean, trust, black)

    average = (variance * alive).sum(1, keepdim=True) / alive.sum(1, keepdim=True).clamp_min(1)
    noisy = average > 2 * EPSILON
    line = [average * span**2, gain * span, (offset * span - gain * low) * span]
    fits[:, :3] = torch.cat(line, 1) * noisy
    return fits


def _trust(patches: Tensor, found: Spectra, alive: Tensor, photons: bool) -> Tensor:
    """Near 0 for patches whose noise was cut off: clipped, painted over or rounded away."""

    def share(marked: Tensor) -> Tensor:
        return marked.float().mean(1, keepdim=True)

    saturated = patches.floor().mean(2)  # the values lie in [0, 1]
    clipped = saturated + 1 - patches.ceil().mean(2)
    changes = patches.diff(dim=2).sign_().abs_().mean(2)
    usable = (changes > 0.5) & (clipped < 0.06)
    # Zeros and repeated values are also what faint light looks like, but its grain is white.
    coarse, fine = found.bands()
    grainy = alive & (coarse < 2 * fine)
    faint = (share(usable) < 0.7 * share(alive)) & (share(grainy) > 0.02 + share(alive) / 3)
    usable = torch.where(faint | photons, alive & (saturated < 0.06), usable)
    # With hardly any usable patch, the image is drawn or noise-free, and its flat parts say so.
    return (usable | (share(usable) < 0.03)).float() + 1e-20


def _quiet(detail: Tensor, trust: Tensor, share: float, limit: float) -> Tensor:
    """A soft choice of the trusted patches with `detail` under `limit`, or the lowest `share`."""
    ranked = torch.where(trust > 0.5, detail, torch.nan)
    lowest = ranked.nanquantile(share, dim=1, keepdim=True).nan_to_num(0)
    return trust * _below(detail / lowest.clamp_min(limit))


def _below(ratio: Tensor) -> Tensor:
    """A smooth step down at 1, so that rounding errors cannot change a choice."""
    return 1 / (1 + ratio.clamp(1e-2, 30).square().square().square())


def _fit_line(
    found: Spectra, power: Tensor, mean: Tensor, trust: Tensor, black: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Regress the quiet patches' variance on their mean: gain, offset, and each one's variance."""
    detail, measured = found.bands(power)
    measured = measured + EPSILON

    def average(values: Tensor) -> Tensor:
        return (weights * values).sum(1, keepdim=True)

    weights, variance = trust, torch.ones_like(mean)
    for step in range(6):
        weights = weights / (variance / variance.mean(1, keepdim=True) + 0.2).square() + 1e-30
        weights = weights / weights.sum(1, keepdim=True)
        centre, level = average(mean), average(measured)
        spread = average((mean - centre).square()) + 1e-12
        expected = 0 if black is None else level / (centre - black).clamp_min(1e-6)
        surprise = average((mean - centre) * (measured - level)) / spread - expected
        # Leftover texture also tilts the line, so a small tilt is not believed.
        effect = (surprise / level).square() * spread
        gain = expected + surprise * (1 - 1 / (1 + effect / 0.03))
        variance = (level + gain * (mean - centre)).maximum(level / 20)
        # Nearly black patches are the quietest by far, but say little about the rest.
        telling = trust * _below(0.15 * variance.mean(1, keepdim=True) / variance)
        if step < 2:  # start from the quietest, or widespread texture would pass for noise
            weights = _quiet((detail + measured) / variance, telling, 0.1, EPSILON)
        else:
            quiet = _quiet(detail / variance, telling, 0.03, 1.2)
            quiet = quiet.maximum(trust * _below(detail / variance / 1.2))
            weights = quiet * _below(measured / variance / 2.5)
    return gain, level - gain * centre, variance


def _fit_correlation(found: Spectra, variance: Tensor, trust: Tensor) -> Tensor:
    """Tell correlated noise from texture by the shape of the quiet patches' mean spectrum.

    Texture falls off as a power of the frequency, to the noise's floor. Correlated noise is level
    at low frequencies and keeps falling to the highest.
    """
    used = found.pitch > 0.1
    cosines = found.cosines[used] - found.cosines[used].mean(0)
    if len(cosines) < 20 or found.energy.shape[1] < 32:
        return variance.new_zeros(len(variance), cosines.shape[1])
    power, quietest = _quiet_spectra(found, variance, trust, shares=(0.15, 0.02))

    amounts = torch.cat([torch.zeros(1), torch.logspace(-2, 1.5, 28)]).to(power)
    slopes = power.new_tensor([1, 1.5, 2, 3, 4])
    textures = amounts[:, None, None] * (4 * found.pitch[used]) ** -slopes[:, None]
    rest = power[:, None, used].clamp_min(1e-6).log() - textures.flatten(0, 1).log1p()
    rest = rest - rest.mean(2, keepdim=True)
    fitted = (rest[:, :, None] * torch.linalg.pinv(cosines)).sum(3).clamp(0, 2)
    white_misfit = rest.square().mean(2).amin(1)
    misfits = (rest - (fitted[:, :, None] * cosines).sum(3)).square().mean(2) + 1e-6
    misfit = misfits.amin(1, keepdim=True)
    likelihood = torch.softmax(-20 * misfits / misfit, 1)
    belief = ((white_misfit[:, None] / misfit - 1.4) / 0.6).clamp(0, 1)
    correlation = belief * (likelihood[..., None] * fitted).sum(1)

    # The noise cannot be more coloured than the very quietest patches are.
    def colour(powers: Tensor) -> Tensor:
        coarse, fine = replace(found, energy=powers[:, None]).bands()
        return ((coarse + EPSILON) / (fine + EPSILON)).log()

    claimed = colour(spectrum(found.cosines, correlation)).clamp_min(1e-3)
    return correlation * ((colour(quietest) + 0.1) / claimed).clamp(0, 1)


def _quiet_spectra(
    found: Spectra, variance: Tensor, trust: Tensor, shares: tuple[float, ...]
) -> Tensor:
    """The mean spectrum of the quietest patches, relative to their variance, for each share."""
    relative = found.energy / variance[..., None]
    powers = relative.new_zeros(len(shares), len(relative), relative.shape[2])
    for half in (found.odd, ~found.odd):  # independent under any stationary Gaussian noise
        detail = (relative * ~half).mean(2)
        for power, share in zip(powers, shares, strict=True):
            weights = _quiet(detail, trust, share, EPSILON) + 1e-30
            weights = weights / weights.sum(1, keepdim=True)
            power += half * (weights[:, None] @ relative)[:, 0]
    return powers
