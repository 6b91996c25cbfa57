"""Colour models that are turned into RGB on reading."""

import imagecodecs
import numpy as np
import PIL.Image
from numpy.typing import NDArray

from torchtv.io.pixels.levels import to_float, to_stored


def profile_channels(icc_profile: bytes | None) -> int | None:
    """How many channels an ICC profile describes, by the colour space in its header."""
    return {b"GRAY": 1, b"RGB ": 3, b"CMYK": 4}.get((icc_profile or b"")[16:20])


def cmyk_to_rgb(inks: np.ndarray, icc_profile: bytes | None) -> np.ndarray:
    """Turn ``(4, ...)`` ink amounts into sRGB of the same type, by their profile if any."""
    if icc_profile is None or profile_channels(icc_profile) != 4:
        paper = 1 - to_float(inks)
        return to_stored(paper[:3] * paper[3], inks.dtype)
    rgb = imagecodecs.cms_transform(
        np.ascontiguousarray(inks.reshape(4, 1, -1).transpose(1, 2, 0)),
        icc_profile,
        imagecodecs.cms_profile("srgb"),
        colorspace="cmyk",
        outcolorspace="rgb",
    )
    return np.moveaxis(rgb, -1, 0).reshape(3, *inks.shape[1:])


def lab_to_rgb(planes: np.ndarray) -> NDArray[np.uint8]:
    """Turn TIFF's ``(3, ...)`` 8-bit CIELAB samples into sRGB."""
    samples = np.moveaxis(planes, 0, -1).tobytes()
    rgb = PIL.Image.frombytes("LAB", (planes[0].size, 1), samples).convert("RGB")
    return np.asarray(rgb)[0].T.reshape(planes.shape)
