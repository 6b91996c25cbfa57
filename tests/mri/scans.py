"""Small simulated scans."""

import torch
from skimage import data

from benchmarks import kspace

SIDE = 40


def head(shape=(SIDE, SIDE)):
    phantom = torch.tensor(data.shepp_logan_phantom()).float().sqrt()[None, None]
    inner = torch.nn.functional.interpolate(phantom, [side - 4 for side in shape], mode="area")
    return torch.nn.functional.pad(inner[0, 0], [2] * 4)


def scanned(image, coils=4, sigma=0.01, mixing=None, centre=14):
    mask = kspace.pattern(image.shape, "regular", 2, centre)
    return kspace.scan(image, kspace.loops(image.shape, coils), mask, sigma, mixing)


def error(image, truth):
    return float((torch.as_tensor(image).abs() - truth.abs()).norm() / truth.abs().norm())
