import numpy as np
import pytest
import torch

import torchtv
from torchtv import models, psf, simulate
from torchtv.metrics import psnr
from torchtv.operators import Blur, Mosaic, SplineSampling
from unrolled import tune

# The default's gradient, in half the time: images this small need no checkpoints.
UNROLLED = {"gradient": "unrolled"}


def grid_search(restore, clean, weights):
    return max((float(psnr(restore(weight), clean)), weight) for weight in weights)


@pytest.mark.parametrize(("error", "mode"), [(20, {}), (1 / 20, UNROLLED)])
@pytest.mark.parametrize(("supervised", "allowed"), [(True, 0.03), (False, 0.15)])
def test_denoising_matches_a_grid_search(camera, error, mode, supervised, allowed):
    noisy = camera + 0.1 * torch.randn_like(camera)
    best, weight = grid_search(
        lambda w: torchtv.denoise(noisy, w), camera, np.geomspace(0.03, 0.15, 40)
    )
    known = {"target": camera} if supervised else {"sigma": 0.1}
    tuned = tune(torchtv.denoise, noisy, weight=error * weight, **known, **mode)
    assert tuned.keys() == {"weight"}
    assert psnr(torchtv.denoise(noisy, **tuned), camera) > best - allowed


def test_sure_sees_through_a_blur(camera):
    kernel, sharp = psf.gaussian(1.0, 7), camera[..., 3:-3, 3:-3]
    blurred = Blur(kernel, "valid")(camera) + 0.02 * torch.randn_like(sharp)
    best, _ = grid_search(
        lambda w: torchtv.deblur(blurred, kernel, w), sharp, np.geomspace(5e-4, 1e-2, 12)
    )
    tuned = tune(torchtv.deblur, blurred, kernel, sigma=0.02, weight=0.02, **UNROLLED)
    assert psnr(torchtv.deblur(blurred, kernel, **tuned), sharp) > best - 0.15


def shrink(image, weight):
    return image / (1 + weight)


def test_a_linear_shrinkage_finds_wieners_weight():
    clean = torch.randn(200, 200)
    noisy = clean + 0.5 * torch.randn(200, 200)
    for known in ({"target": clean}, {"sigma": 0.5}):
        assert tune(shrink, noisy, weight=5.0, **known)["weight"] == pytest.approx(0.25, rel=0.05)


@pytest.mark.parametrize("start", [0.3, 30.0])
def test_recovers_a_psfs_width(camera, start):
    def blur(image, width):
        return Blur(psf.gaussian(width, 13), "valid")(image)

    blurred = blur(camera, 1.5) + 0.01 * torch.randn(68, 68)
    tuned = tune(blur, camera, target=blurred, width=start, learn="width")
    assert tuned["width"] == pytest.approx(1.5, rel=0.02)


def test_recovers_a_kernel_given_by_position_and_keeps_it_positive():
    sharp, kernel, start = torch.rand(32, 32), torch.rand(3, 3) + 0.1, torch.zeros(3, 3)
    start[1, 1] = 1
    tuned = tune(lambda x, k: Blur(k)(x), sharp, start, target=Blur(kernel)(sharp), learn="k")
    torch.testing.assert_close(tuned["k"], kernel, atol=0.02, rtol=0)
    assert start.sum() == 1


def test_recovers_positions():
    images = Blur(psf.gaussian(1.5))(torch.rand(8, 16, 16))
    true = simulate.grid((4, 4)) * 4 + 0.4 * torch.randn(4, 4, 2)

    def sample(x, positions):
        return SplineSampling(positions, (16, 16))(x)

    start = simulate.grid((4, 4)) * 4
    tuned = tune(sample, images, start, target=sample(images, true), learn="positions")
    assert (tuned["positions"] - true).abs().max() < 0.05


@pytest.mark.filterwarnings("ignore:tune was still improving")
def test_a_weight_map_beats_one_weight(camera):
    clean = camera[..., :24, 20:44]
    noisy = clean + 0.1 * torch.randn_like(clean)
    fixed = {"tol": 0, "max_iter": 10}
    scores = []
    for start in (0.05, torch.full((24, 24), 0.05)):
        tuned = tune(torchtv.denoise, noisy, target=clean, weight=start, max_trials=20, **fixed)
        scores.append(psnr(torchtv.denoise(noisy, **tuned, **fixed), clean))
    assert scores[1] > scores[0] + 1


def test_arrays_lists_and_models_agree_with_tensors(astronaut):
    clean = astronaut[..., :24, :24]
    noisy = ((clean + 0.1 * torch.randn_like(clean)).clamp(0, 1) * 255).byte()
    start = {"weight": 0.05, "tol": 0, "max_iter": 20}
    expected = tune(torchtv.denoise, noisy / 255, target=clean, **start)
    arrays = [x[0].movedim(0, -1).numpy() for x in (noisy, clean)]
    with torch.inference_mode():
        as_arrays = tune(torchtv.denoise, arrays[:1], target=arrays[1:], **start)
    torch.testing.assert_close(as_arrays, expected)
    as_model = tune(models.denoising, noisy, target=clean, weight=0.05)
    torch.testing.assert_close(as_model, expected, rtol=0.05, atol=0)


def test_weight_and_mu_of_a_mosaic(astronaut):
    clean = astronaut[0, :, :32, :32]
    mosaic = (Mosaic("RGGB")(clean)[0] + 0.05 * torch.randn(32, 32)).numpy()
    answer, start = clean.movedim(0, -1).numpy(), {"weight": 0.002, "mu": 0.5}
    before = psnr(torchtv.demosaic(mosaic, "RGGB", **start), answer)
    steps = {"tol": 0, "max_iter": 20} | UNROLLED
    for known in ({"target": answer}, {"sigma": 0.05}):
        tuned = tune(torchtv.demosaic, mosaic, "RGGB", **steps, **start, **known)
        assert psnr(torchtv.demosaic(mosaic, "RGGB", **tuned), answer) > before + 1


def test_running_out_of_trials_warns():
    with pytest.warns(torchtv.ConvergenceWarning, match="max_trials"):
        tune(shrink, torch.randn(9, 9), sigma=0.5, weight=100.0, max_trials=2)


@pytest.mark.parametrize(
    ("function", "keywords", "message"),
    [
        (torchtv.denoise, {}, "nothing to tune"),
        (torchtv.denoise, {"weight": 0.0}, "above 0"),
        (torchtv.denoise, {"weight": "auto"}, "number"),
        (torchtv.denoise, {"weight": 0.1, "target": torch.rand(5, 5)}, "target has shape"),
        (torchtv.denoise, {"weight": 0.1, "sigma": 0}, "sigma must be above 0"),
        (torchtv.denoise, {"weight": 0.1, "noise": "poisson"}, "Gaussian"),
        (torchtv.deblur, {"weight": 0.1, "psf": torch.ones(3, 3), "learn": "psf"}, "a target"),
        (lambda x, weight: x[1:] * weight, {"weight": 0.1, "sigma": 0.1}, "denoiser"),
        (lambda x, weight: x * weight.item(), {"weight": 0.1, "sigma": 0.1}, "no gradient"),
    ],
)
def test_wrong_calls(function, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tune(function, torch.rand(8, 8), **keywords)
