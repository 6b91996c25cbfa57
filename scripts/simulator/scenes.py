"""Clean scenes of every kind, in any number of channels."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image

from simulator import drawn, natural
from simulator.draws import Array, Size, field, log_uniform, pick, shading, softened, unit_range

_DRAWN = {"type": drawn.page, "line art": drawn.line_art, "screen": drawn.screen}
_NATURAL = {
    "texture": natural.texture,
    "cells": natural.cells,
    "stars": natural.stars,
    "nebula": natural.nebula,
    "terrain": natural.terrain,
    "organs": natural.organs,
}
KINDS = {"photograph": 52, "type": 6, "line art": 5, "screen": 3, "texture": 5, "cells": 15}
KINDS |= {"stars": 7, "nebula": 3, "terrain": 3, "organs": 5, "collage": 4}
"""Each kind's share."""

VOLUME_KINDS = {"photograph": 2, "cells": 5, "organs": 4, "stars": 1, "nebula": 1}


@dataclass(frozen=True)
class Scenes:
    """A source of scenes. Its photographs are `(H, W, 3)` bytes."""

    photographs: list[np.ndarray]

    @classmethod
    def read(cls, folder: Path, most: int | None = None) -> "Scenes":
        files = sorted(folder.glob("*.png"))[:most]
        if not files:
            raise FileNotFoundError(f"{folder} holds no PNG photograph")
        return cls([np.asarray(Image.open(file).convert("RGB")) for file in files])

    def draw(self, rng: Generator, kind: str, size: Size, channels: int = 1) -> Array:
        """A `(channels, *size)` scene, from about 0 to 1 but for bright stars."""
        if kind == "collage":
            first, second = (self.draw(rng, pick(rng, KINDS), size, channels) for _ in range(2))
            return np.where(shading(rng, size) > 0, first, second)
        if kind == "photograph":
            image = self._pan(rng, size) if len(size) == 3 else self._photograph(rng, size)
            if channels != 3:
                mixture = rng.dirichlet(np.full(3, 3 if channels == 1 else 0.7), channels)
                image = np.tensordot(mixture, image, 1)
        elif kind in _DRAWN:
            image = _tinted(rng, _printed(rng, _DRAWN[kind](rng, size)), channels)
        elif channels > 1 and rng.random() < 0.4:  # each dye or band shows something else
            layers = np.stack([_NATURAL[kind](rng, size) for _ in range(min(channels, 3))])
            image = np.tensordot(rng.dirichlet(np.full(len(layers), 0.3), channels), layers, 1)
        else:
            image = _tinted(rng, _NATURAL[kind](rng, size), channels)
        return np.ascontiguousarray(image, "f4")

    def _photograph(self, rng: Generator, size: Size) -> Array:
        whole = self.photographs[rng.integers(len(self.photographs))]
        # Reduced, a picture is sharp and busy; enlarged, it is what a fine sensor sees.
        step = rng.choice([1, 1, *np.exp(rng.uniform(0, 1.25, 2)), log_uniform(rng, 0.3, 1)])
        seen = [min(round(step * n), most) for n, most in zip(size, whole.shape, strict=False)]
        corners = rng.integers(np.subtract(whole.shape[:2], seen) + 1, size=(rng.integers(1, 5), 2))
        crops = (whole[top : top + seen[0], left : left + seen[1]] for top, left in corners)
        crop = max(crops, key=lambda c: c[::4, ::4, 1].std()).astype("f4") / 255  # few are blank
        planes = (Image.fromarray(np.ascontiguousarray(crop[..., k])) for k in range(3))
        image = np.stack([p.resize(size[::-1], Image.Resampling.LANCZOS) for p in planes])
        if step < 1:  # its own noise would be enlarged too, and taught as detail
            image = softened(image, rng.uniform(0.3, 0.9) / step)
        elif rng.random() < 0.55:
            image = _detailed(rng, image)
        if rng.random() < 0.6:  # a sensor or a file keeps less of the colour than of the brightness
            luma = image.mean(0)
            image = luma + rng.uniform(0.5, 1) * softened(image - luma, rng.uniform(0.6, 1.8))
        return image.clip(0, 1) ** (rng.uniform(1, 2.5) if rng.random() < 0.2 else 1)

    def _pan(self, rng: Generator, size: Size) -> Array:
        """Frames of a photograph that drifts, or stands still."""
        depth, height, width = size
        wide = self._photograph(rng, (height + 2 * depth, width + 2 * depth))
        corners = (np.arange(depth)[:, None] * rng.uniform(0, 2, 2) * rng.random()).astype(int)
        return np.stack([wide[:, y : y + height, x : x + width] for y, x in corners], 1)


def _detailed(rng: Generator, image: Array) -> Array:
    """Sharpened, and with the faint texture of grass, brick or film on some of its surfaces."""
    image = image + rng.uniform(0, 1) * (image - softened(image, 0.8))
    size, luma = image.shape[1:], softened(image.mean(0), 1.0)
    surfaces = np.sin(rng.uniform(3, 12) * luma + 2 * shading(rng, size) + rng.uniform(0, 7))
    grain = field(rng, size, rng.uniform(0.2, 0.6), rng.uniform(0.2, 0.9))
    return (
        image + log_uniform(rng, 0.003, 0.04) * (surfaces + rng.uniform(0, 0.8)).clip(0, 1) * grain
    )


def _printed(rng: Generator, art: Array) -> Array:
    """As drawn, or as a camera sees it on paper."""
    if rng.random() < 0.55:
        return art
    light = np.exp(rng.uniform(0, 0.3) * shading(rng, art.shape))
    return softened(0.1 + 0.7 * art, log_uniform(rng, 0.3, 1.3)) * light


def _tinted(rng: Generator, grey: Array, channels: int) -> Array:
    if channels == 1:
        return grey[None]
    saturation, spread = rng.choice([0.03, 0.3, 0.8]), (channels, *[1] * grey.ndim)
    gains = 1 - saturation * rng.random(spread)
    bend = saturation * rng.normal(0, 0.3, spread) * np.sin(5 * unit_range(grey)) ** 2
    return gains * grey * (1 + bend).clip(0.1) + 0.2 * saturation * rng.random(spread)
