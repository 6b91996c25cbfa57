"""Accuracy at the default `tol`, and results on photographs."""

import matplotlib.cbook
import numpy as np
import pytest
import torch
from PIL import Image

import torchtv
from tests.oracle import rms
from torchtv import psf
from torchtv.metrics import psnr
from torchtv.operators import Blur, Mosaic


def load(file):
    return torch.from_numpy(np.array(Image.open(file).convert("RGB"))).permute(2, 0, 1) / 255


@pytest.fixture(scope="module")
def photo():
    with matplotlib.cbook.get_sample_data("grace_hopper.jpg") as file:
        return load(file)[:, 100:292:2, 160:352:2].contiguous()


def noisy(image, sigma):
    return image + sigma * torch.randn(image.shape, generator=torch.Generator().manual_seed(0))


SHAKE = psf.motion(9, 30)
HOLES = torch.rand(96, 96, generator=torch.Generator().manual_seed(0)) < 0.6
CALLS = {
    "light": lambda x, **k: torchtv.denoise(noisy(x[1], 0.02), 0.01, **k),
    "colour": lambda x, **k: torchtv.denoise(noisy(x, 0.1), 0.1, **k),
    "heavy": lambda x, **k: torchtv.denoise(noisy(x[1], 0.1), 2.0, **k),
    "h1": lambda x, **k: torchtv.denoise(noisy(x[1], 0.1), 20.0, regularizer="h1", **k),
    "tgv": lambda x, **k: torchtv.denoise(noisy(x[1, :48, :48], 0.1), 0.1, regularizer="tgv", **k),
    "signal": lambda x, **k: torchtv.denoise(noisy(x[1].flatten(), 0.1), 1.0, ndim=1, **k),
    "inpaint": lambda x, **k: torchtv.inpaint(x, HOLES, **k),
    "demosaic": lambda x, **k: torchtv.demosaic(Mosaic("GRBG")(x), "GRBG", **k),
    "deblur": lambda x, **k: torchtv.deblur(
        noisy(Blur(SHAKE, "valid")(x[1]), 0.01), SHAKE, 1e-3, **k
    ),
    "deblur-periodic": lambda x, **k: torchtv.deblur(
        noisy(Blur(psf.gaussian(2))(x[1]), 0.01), psf.gaussian(2), 5e-4, boundary="periodic", **k
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_true_error_at_the_default_tol(name, photo):
    exact = CALLS[name](photo, tol=3e-5)
    assert rms(CALLS[name](photo), exact) < 1.5e-3


def test_no_ringing_grows_from_the_border(photo):
    blurred = noisy(Blur(SHAKE, "valid")(photo[1]), 0.005)
    margin = SHAKE.shape[0] // 2, SHAKE.shape[1] // 2
    sharp = photo[1, margin[0] : -margin[0], margin[1] : -margin[1]]
    border = torch.ones_like(sharp, dtype=torch.bool)
    border[8:-8, 8:-8] = False
    result = torchtv.deblur(blurred, 7 * SHAKE, 5e-4, tol=0, max_iter=1000)
    assert rms(result[border], sharp[border]) < 0.7 * rms(blurred[border], sharp[border])


def test_a_kernel_as_large_as_the_image():
    y = torch.rand(13, 11)
    impulse = torch.zeros(13, 11)
    impulse[6, 5] = 1
    for boundary in ("unknown", "periodic", "zero"):
        assert rms(torchtv.deblur(y, impulse, 1e-5, boundary=boundary), y) < 1e-3


@pytest.mark.parametrize("blur", [False, True])
def test_poisson_data_with_zeros_and_one_bright_pixel(blur):
    y = torch.zeros(16, 16)
    y[5, 7] = 1e4
    if blur:
        result = torchtv.deblur(y, psf.gaussian(0.5), 0.05, noise="poisson")
    else:
        result = torchtv.denoise(y, 0.05, noise="poisson")
    assert result.min() >= 0
    assert result.argmax() == y.argmax()
    assert 5e3 < result.sum() < 1.1e4


def test_holes_that_touch_the_edges():
    y, mask = torch.zeros(40, 60), torch.zeros(40, 60, dtype=torch.bool)
    y[:, 30:] = 1
    mask[:12, :20] = mask[30:, 40:] = mask[18:24, 20:40] = True
    result = torchtv.inpaint(torch.where(mask, torch.nan, y))
    assert torch.equal(result[~mask], y[~mask])
    assert rms(result, y) < 3e-3


def test_one_slow_hole_among_quick_ones_is_waited_for():
    index = torch.arange(384)
    y, mask = (index[:, None] + 2 * index > 570).float(), torch.rand(384, 384) < 0.2
    y += 0.1 * torch.rand_like(y)
    mask[170:210, 170:210] = True
    assert rms(torchtv.inpaint(y, mask), torchtv.inpaint(y, mask, tol=0, max_iter=4000)) < 1.5e-3


def test_a_large_image_with_few_samples():
    axis = torch.linspace(0, 1, 1024)
    ramp = (axis[:, None] + axis) / 2
    assert rms(torchtv.inpaint(ramp, torch.rand(1024, 1024) < 0.95), ramp) < 3e-3


def test_demosaicking_kodak(shared_data):
    scores = []
    for file in sorted((shared_data / "kodak").iterdir()):
        image = load(file)
        result = torchtv.demosaic(Mosaic("GRBG")(image), "GRBG")
        scores.append(psnr(result[:, 5:-5, 5:-5].clamp(0, 1), image[:, 5:-5, 5:-5]))
    assert len(scores) == 24
    assert np.mean(scores) >= 38.5
