"""A simulated camera, for fitting and training without the real photographs that score them."""

import io
import math

import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

import torchtv
from torchtv.models.starts import interpolate_mosaic
from torchtv.operators import Mosaic

GAMMA = 2.2
SENSOR = Mosaic("RGGB")


def uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def framed(image: Tensor, side: int, magnification: float) -> Tensor:
    """A random square of a `(C, H, W)` image, enlarged as a finer sensor would see it."""
    seen = min(round(side / magnification), *image.shape[1:])
    top, left = (int(torch.randint(length - seen + 1, ())) for length in image.shape[1:])
    crop = image[None, :, top : top + seen, left : left + seen]
    return functional.interpolate(crop, side, mode="bicubic")[0].clamp(0, 1)


def blurred(image: Tensor, width: float) -> Tensor:
    return torch.from_numpy(ndimage.gaussian_filter(image.numpy(), width, axes=(-2, -1)))


def polished(scene: Tensor) -> Tensor:
    """The scene with smooth surfaces under uneven light, as made things have and nature has not."""
    flat = blurred(torchtv.denoise(scene, log_uniform(0.05, 1.0), tol=5e-3), uniform(0.5, 1.5))
    light = functional.interpolate(torch.randn(1, 1, 3, 3), scene.shape[1:], mode="bicubic")[0]
    return (scene.lerp(flat, uniform(0.75, 1)) * (uniform(0, 0.2) * light).exp()).clamp(0, 1)


def reduced(noisy: Tensor, clean: Tensor) -> Tensor:
    """What a camera's own noise reduction leaves: blotches, specks, and fine noise on edges."""
    noise, strength = noisy - clean, uniform(0.3, 0.9)
    noise = noise.mean(0).lerp(noise, uniform(0.3, 1))
    for width, share in ((0.9, strength), (1.8, strength * uniform(0, 0.6))):
        band = noise - blurred(noise, width)
        detail = (band + clean - blurred(clean, width)).square().mean(0)
        busy = blurred(detail, uniform(0.5, 1.5)) / band.square().mean().clamp_min(1e-12)
        noise = noise - share * band / (1 + (busy / log_uniform(2, 8)).square())
    return clean + noise + uniform(0, 0.8) * blurred(noise, log_uniform(1.5, 5))


def photograph(
    scene: Tensor, photons: float | None = None, *, reduces_noise: bool = False
) -> tuple[Tensor, Tensor]:
    """A noisy picture of an sRGB `(3, H, W)` scene by a random camera, and the same with no noise.

    Photon and read noise go through demosaicking, a colour matrix, a tone curve, the camera's own
    smoothing and sharpening, and mostly JPEG. `photons` is the count at white.
    """
    photons = photons or log_uniform(400, 8000)
    balance = torch.tensor([uniform(1.4, 2.4), 1, uniform(1.3, 2.2)]).reshape(3, 1, 1)
    saturation, read, toe = uniform(1.2, 1.8), uniform(0.5, 3), log_uniform(0.003, 0.05)
    contrast = uniform(0, 0.9)  # how far the tone curve is bent into an S
    luma_width, chroma_width, sharpening = uniform(0.3, 0.8), uniform(0.7, 2.5), uniform(0, 0.8)

    def saturated(image: Tensor, factor: float) -> Tensor:
        return image.mean(0).lerp(image, factor)

    black, white = toe ** (1 / GAMMA), (1 + toe) ** (1 / GAMMA)

    def developed(raw: Tensor) -> Tensor:
        linear = saturated(interpolate_mosaic(raw * SENSOR(gains)[None], SENSOR)[0], saturation)
        image = ((linear + toe).clamp_min(0) ** (1 / GAMMA) - black) / (white - black)
        image = image.lerp((1 - (math.pi * image.clamp(0, 1)).cos()) / 2, contrast)
        luma = blurred(image.mean(0), luma_width)
        luma = luma + sharpening * (luma - blurred(luma, 1.2))
        return (luma + blurred(image - image.mean(0), chroma_width)).clamp(0, 1)

    gains = balance.expand_as(scene)
    scene = scene.lerp((1 - 2 * scene).acos() / math.pi, contrast)
    light = (black + (white - black) * scene) ** GAMMA - toe
    raw = SENSOR(saturated(light, 1 / saturation).clamp_min(0) / balance)[None]
    counts = torch.poisson(photons * raw) + read * torch.randn_like(raw)
    # Cameras smooth some places and colours more than others, and brighten the corners.
    unevenness = uniform(0, 0.3) * torch.randn(1, 1, 8, 8)
    unevenness = functional.interpolate(unevenness, raw.shape[2:], mode="bicubic").exp()
    noisy = raw + unevenness * (counts / photons - raw)
    quality = None if torch.rand(()) < 0.25 else round(uniform(80, 98))
    noisy, clean = developed(noisy), developed(raw)
    return stored(reduced(noisy, clean) if reduces_noise else noisy, quality), clean


def stored(image: Tensor, quality: int | None = None) -> Tensor:
    """A `(C, H, W)` image as it comes back from 8 bits, and from JPEG if it has a `quality`."""
    levels = (255 * image.clamp(0, 1)).round().byte()
    if quality is not None:
        file = io.BytesIO()
        picture = Image.fromarray(levels.movedim(0, 2).squeeze(2).numpy())
        picture.save(file, "JPEG", quality=quality, subsampling=int(torch.randint(3, ())))
        levels = torch.from_numpy(np.atleast_3d(np.array(Image.open(file)))).movedim(2, 0)
    return levels.contiguous() / 255


def shake(extent: float) -> Tensor:
    """The psf of a hand that wanders, at an uneven speed, over `extent` pixels."""
    pushes = functional.interpolate(
        torch.randn(1, 2, int(uniform(4, 10))), 400, mode="linear", align_corners=True
    )[0]
    path = (pushes + uniform(0, 0.7) * torch.randn(2, 1)).cumsum(1)
    path = (path - path.mean(1, keepdim=True)) * extent / (path.amax(1) - path.amin(1)).max()
    reach = math.ceil(float(path.abs().max())) + 1
    taps = torch.arange(-reach, reach + 1)[:, None]
    rows, columns = (-((taps - path[:, None]) / uniform(0.45, 0.7)).square() / 2).exp()
    return rows @ columns.T / (rows @ columns.T).sum()
