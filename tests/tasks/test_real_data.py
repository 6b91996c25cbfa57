"""The defaults on public files. `scripts/benchmarks/weights.py` measures whole sets."""

import numpy as np
import pytest
import torch
from astropy.io import fits
from skimage.restoration import inpaint_biharmonic

import torchtv
from torchtv.metrics import psnr


@pytest.mark.parametrize("pattern", ["5dmark3*_real.png", "Canon5D2*chair_11_real.*"])
def test_a_cameras_noise_is_removed(shared_data, pattern):
    file = min((shared_data / "camera-noise").glob(pattern))
    noisy, clean = (torchtv.io.read(str(file).replace("_real", v)).data for v in ("_real", "_mean"))
    best = max(psnr(torchtv.denoise(noisy, weight), clean) for weight in (0.02, 0.04, 0.08, 0.16))
    assert psnr(torchtv.denoise(noisy), clean) > best - 0.75


@pytest.mark.parametrize("name", ["03", "13"])
def test_a_clean_photograph_is_left_alone(shared_data, name):
    image = torchtv.io.read(shared_data / "kodak" / f"{name}.png").data
    assert psnr(torchtv.denoise(image), image) > 40


def test_a_real_star_field_gets_no_pits(shared_data):
    image = fits.getdata(shared_data / "astronomy" / "image.fits").astype("f4")
    star = (image[26:41, 141:156] - np.median(image)).clip(0)
    result = torchtv.deblur(image, star)
    sky = np.median(image)
    noise = 1.4826 * np.median(np.abs(image - sky))
    assert result.min() > sky - 3 * noise and result.max() > 2 * image.max()


def test_voids_in_real_terrain(shared_data):
    terrain = torchtv.io.read(shared_data / "survey" / "dem.tif").data[0].double().numpy()
    y, x = np.indices(terrain.shape)
    voids = np.hypot(y % 90 - 45, x % 90 - 45) < 12
    results = torchtv.inpaint(terrain, voids), inpaint_biharmonic(terrain, voids)
    ours, peer = (10 * np.log10(np.mean((r - terrain)[voids] ** 2)) for r in results)
    assert ours < peer + 0.1


def test_the_spiral_scan_beats_conjugate_gradients(shared_data):
    from scripts.benchmarks import scans

    data, operator, reference = scans.spiral(shared_data, side=64, every=6)
    peak = float(reference.abs().max())
    ours, peer = torchtv.restore(data, operator), scans.cg_sense(data, operator)
    assert psnr(ours, reference, peak=peak) > psnr(peer, reference, peak=peak) + 0.5
    assert torch.is_complex(ours)
