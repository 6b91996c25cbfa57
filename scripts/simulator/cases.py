"""Whole problems: a call of a task, and the truth that scores it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

import torchtv
from simulator import drawn, natural, noises
from simulator.draws import Size, log_uniform, pick, shading, softened, white
from simulator.instruments import Instrument
from simulator.scenes import KINDS, VOLUME_KINDS, Scenes

_BEHIND_A_BLUR = {"white": 38, "none": 3, "photon": 16, "correlated": 9, "coarse": 2, "varying": 4}
_BEHIND_A_BLUR |= {"banding": 2, "jpeg": 13, "camera": 4}

INDOORS = 0.25
"""The share of `indoors` among the colour cases that train a denoiser."""


@dataclass(frozen=True)
class Case:
    """`task(data, *arguments, **keywords)` should give `truth`. Images are `(1, C, *size)`.

    Attributes:
        plain: What one has without the task, such as the data or a plain interpolation.
    """

    task: str
    scene: str
    noise: str
    data: Tensor
    truth: Tensor
    plain: Tensor
    arguments: tuple = ()
    keywords: dict[str, object] = field(default_factory=dict)

    def run(self, *weight: object, **keywords: object) -> Tensor:
        task = getattr(torchtv, self.task)
        return task(self.data, *self.arguments, *weight, **self.keywords | keywords)


def batch(image: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(image, "c8" if np.iscomplexobj(image) else "f4"))[
        None
    ]


def noise_for(rng: Generator, scene: str, shape: Size, shares: dict[str, int]) -> str:
    """A kind of noise that such data can have."""
    is_picture = len(shape) == 3 and shape[0] in (1, 3) and scene != "stars"
    shares = {k: v for k, v in shares.items() if is_picture or k not in ("camera", "jpeg")}
    if is_picture and scene == "photograph" and "camera" in shares:
        shares["camera"] *= 5 if shape[0] == 3 else 0.7
    if scene in ("cells", "stars"):
        shares["photon"] *= 2.5
        shares |= {"coarse" if scene == "cells" else "defects": 12}
    if scene in ("texture", "photograph"):  # one cannot tell faint blotches from their own
        shares.pop("coarse", None)
    return pick(rng, shares)


def denoising(rng: Generator, scenes: Scenes, size: Size, channels: int = 1) -> Case:
    scene = pick(rng, KINDS if len(size) == 2 else VOLUME_KINDS)
    clean = scenes.draw(rng, scene, size, channels)
    noise = noise_for(rng, scene, clean.shape, noises.KINDS)
    if noise == "camera" and rng.random() < 0.6:  # in dim light the lens is open, and soft
        clean = softened(clean, log_uniform(rng, 0.7, 4))
    if channels == 2 and rng.random() < 0.7:  # the two parts of a complex image
        phase = log_uniform(rng, 0.3, 4) * shading(rng, size) + rng.uniform(0, 7)
        clean = (clean[:1] * np.stack([np.cos(phase), np.sin(phase)])).astype("f4")
        noise = pick(rng, {"white": 4, "correlated": 1, "varying": 1, "faint": 1})
    image, clean = noises.noisy(rng, noise, clean)
    if channels == 3 and rng.random() < 0.04:  # grey, stored as colour
        image, clean = image[[1, 1, 1]], clean[[1, 1, 1]]
    if rng.random() < 0.06:  # stripped, padded or masked with a constant
        inside, level = natural.body(rng, size), rng.choice([0, 0, 1])
        image, clean = np.where(inside, image, level), np.where(inside, clean, level)
    keywords = {"ndim": len(size)}
    return Case("denoise", scene, noise, batch(image), batch(clean), batch(image), (), keywords)


def indoors(rng: Generator, scenes: Scenes, size: Size) -> Case:
    """What a large sensor shows in dim light: soft edges and smooth surfaces, in coarse grain."""
    scene = pick(rng, {"things": 3, "photograph": 2})
    clean = drawn.things(rng, size) if scene == "things" else scenes.draw(rng, scene, size, 3)
    if scene == "things" and rng.random() < 0.4:  # worn, woven or printed
        detail = scenes.draw(rng, pick(rng, {"photograph": 2, "texture": 1, "type": 1}), size)
        clean = clean * (1 + log_uniform(rng, 0.1, 1) * (detail - detail.mean()))
    image, truth = noises.noisy(rng, "camera", softened(clean, log_uniform(rng, 0.4, 2.5)))
    noise = image - truth
    noise = noise.mean(0) + rng.uniform(0.5, 1) * (noise - noise.mean(0))
    noise = noise + rng.uniform(0, 0.9) * softened(noise, log_uniform(rng, 1.2, 4))
    image = np.round(255 * (truth + noise).clip(0, 1)) / 255
    if rng.random() < 0.6:
        image = noises.compressed(rng, image, int(rng.integers(92, 100)))
    return Case("denoise", scene, "camera", batch(image), batch(truth), batch(image))


def observed(
    rng: Generator,
    scenes: Scenes,
    instrument: Instrument,
    size: Size,
    channels: int = 1,
    shares: Mapping[str, float] | None = None,
) -> Case:
    """A scene as the instrument sees it, with noise. `shares` replace those of some 2-D scenes."""
    kinds = {**KINDS, **(shares or {})} if len(size) == 2 else VOLUME_KINDS | {"photograph": 0.3}
    scene = pick(rng, kinds)
    whole = tuple(side + 2 * margin for side, margin in zip(size, instrument.margins, strict=True))
    clean = scenes.draw(rng, scene, whole, channels)
    frame = (slice(m, m + side) for side, m in zip(size, instrument.margins, strict=True))
    truth, keywords = clean[(slice(None), *frame)], instrument.keywords
    if instrument.task == "deblur":
        noise = noise_for(rng, scene, truth.shape, _BEHIND_A_BLUR)
        blurred = instrument.measure(clean).astype("f4")
        most = 0.07 if instrument.is_exact or rng.random() < 0.3 else 0.025
        data, seen = noises.noisy(rng, noise, blurred, most, clips=False)
        if noise in ("none", "camera"):  # a camera's colours differ from the scene's
            data = np.round(255 * (data - seen + blurred)) / 255
    else:
        noise, level = "white", log_uniform(rng, 0.002, 0.1)
        if instrument.is_complex:
            clean = truth = (clean * np.exp(1j * rng.uniform(0, 2) * shading(rng, size))).astype(
                "c8"
            )
        data = instrument.measure(clean)
        draw = white(rng, data.shape)
        if np.iscomplexobj(data):
            draw = (draw + 1j * white(rng, data.shape)) * (data != 0) / 2**0.5
        elif instrument.task == "restore":
            level *= size[0] / 8
            if rng.random() < 0.4:  # each detector has its own gain, and counts few photons
                draw = draw * np.exp(data / (data.max() + 1e-9) * rng.uniform(0, 1.5) - 0.5)
                noise, draw = "banding", draw + rng.random() * white(rng, data.shape[-1:])
        data = data + level * draw
        keywords = keywords | ({"sigma": level} if instrument.task == "demosaic" else {})
    noise += "" if instrument.is_exact else ", wrong psf"
    tensors = batch(data), batch(truth), instrument.plain(batch(data))
    return Case(instrument.task, scene, noise, *tensors, instrument.arguments, keywords)
