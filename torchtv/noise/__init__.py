"""Measure the noise of an image from the image alone."""

from torchtv.noise.levels import estimate_gain, estimate_level, estimate_sigma

__all__ = ["estimate_gain", "estimate_level", "estimate_sigma"]
