"""Man-made scenes: type, line art and screens. Each is `(H, W)`, from 0 to 1."""

import string
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont

from simulator.draws import Array, Size, log_uniform, shading

_FONTS = ("DejaVuSans", "DejaVuSerif", "DejaVuSansMono", "DejaVuSans-Bold", "STIXGeneral", "cmr10")
_LETTERS = list(4 * string.ascii_lowercase + string.ascii_uppercase + string.digits + 24 * " ")


@cache
def _font(name: str, points: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf", f"{name}.ttf"), points)


def _write(rng: Generator, pen: ImageDraw.ImageDraw, box: list[int], points: int, ink: int) -> None:
    left, top, right, bottom = box
    font = _font(rng.choice(_FONTS), points)
    for row in range(top, bottom - points // 2, round(points * rng.uniform(1.05, 1.7))):
        line = "".join(rng.choice(_LETTERS, max(2 * (right - left) // points, 1)))
        pen.text((left, row), line, ink, font)


def page(rng: Generator, size: Size) -> Array:
    sheet = Image.new("L", size[::-1], 255)
    pen = ImageDraw.Draw(sheet)
    pen.fontmode = "1" if rng.random() < 0.15 else "L"
    left, top = rng.integers(-8, size[0] // 4, 2).tolist() if rng.random() < 0.5 else (-3, -3)
    _write(rng, pen, [left, top, size[1] + 8, size[0] + 8], round(log_uniform(rng, 8, 40)), 0)
    return np.asarray(sheet, "f4") / 255


def line_art(rng: Generator, size: Size) -> Array:
    """Strokes, hatching, halftones and bar codes, with hard or antialiased edges."""
    factor = int(rng.integers(1, 3))
    height, width = (factor * n for n in size)
    sheet = Image.new("L", (width, height), 255)
    pen = ImageDraw.Draw(sheet)
    for _ in range(round(log_uniform(rng, 2, 50) * height / 96 / factor)):
        (x0, x1), (y0, y1) = (rng.uniform(-0.2, 1.2, 2) * n for n in (width, height))
        stroke = int(rng.choice([1, 1, 2, 3]))
        if rng.random() < 0.6:
            pen.line([x0, y0, x1, y1], 0, stroke)
        else:
            pen.ellipse([min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1)], None, 0, stroke)
    art, (y, x) = np.asarray(sheet, "f4") / 255, np.indices((height, width))
    for _ in range(rng.integers(0, 4)):
        turn, period = rng.choice([0, np.pi / 2, *rng.uniform(0, 3, 2)]), rng.integers(3, 20)
        along = np.round(np.cos(turn) * x + np.sin(turn) * y)
        art = art * (along % (factor * period) >= rng.integers(1, 3))
    if rng.random() < 0.2:
        cell = factor * int(rng.integers(2, 7))
        bits = rng.random((height // cell + 1, width // cell + 1)) < 0.5
        art = bits[y // cell * (rng.random() < 0.8), x // cell].astype("f4")
    return art.reshape(size[0], factor, size[1], factor).mean((1, 3))


def screen(rng: Generator, size: Size) -> Array:
    """Flat panels with borders and labels."""
    sheet = Image.new("L", size[::-1], int(rng.integers(256)))
    pen = ImageDraw.Draw(sheet)
    for _ in range(rng.integers(3, 12)):
        (left, right), (top, bottom) = (sorted(rng.integers(-9, n + 9, 2).tolist()) for n in size)
        fill, border, ink = rng.integers(256, size=3).tolist()
        shape = pen.rectangle if rng.random() < 0.75 else pen.ellipse
        shape([left, top, right, bottom], fill, border if rng.random() < 0.5 else None)
        if rng.random() < 0.4:
            box = [left + 2, top + 2, right, min(bottom, top + 50)]
            _write(rng, pen, box, int(rng.integers(9, 16)), ink)
    return np.asarray(sheet, "f4") / 255


def things(rng: Generator, size: Size) -> Array:
    """In colour: smooth objects and cables that hide one another, each under its own light."""

    def surface() -> Array:
        colour = rng.uniform(0.03, 0.95) * np.exp(rng.choice([0.05, 0.5]) * rng.normal(size=3))
        return colour[:, None, None] * np.exp(log_uniform(rng, 0.02, 0.5) * shading(rng, size))

    image = surface()
    for _ in range(round(log_uniform(rng, 1, 12))):
        level = shading(rng, size)
        slope = np.hypot(*np.gradient(level)) + 0.003
        depth = (level - np.quantile(level, rng.uniform(0.4, 0.9))) / slope  # pixels inside an edge
        if rng.random() < 0.5:
            depth = log_uniform(rng, 0.7, 12) - np.abs(depth)
        rim = 1 + rng.uniform(-0.6, 0.4) * np.exp(-depth.clip(0) / log_uniform(rng, 1, 10))
        image = image + (depth + 0.5).clip(0, 1) * (surface() * rim - image)
    return image.clip(0, 1).astype("f4")
