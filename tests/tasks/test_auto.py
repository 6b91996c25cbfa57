import io
import math
import warnings
from functools import cache, partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage import data

import torchtv
from scripts.benchmarks import scans
from scripts.benchmarks.scoring import aligned_psnr
from torchtv import models
from torchtv.calls.job import Job
from torchtv.calls.options import Options
from torchtv.metrics import psnr
from torchtv.operators import Blur, Linear, Mask, Mosaic
from torchtv.weights.auto.search import least
from torchtv.weights.auto.window import typical_window

CAMERA = torch.tensor(data.camera() / 255, dtype=torch.float32)
GREY = CAMERA[100:228, 180:308]
COLOUR = torch.tensor(data.astronaut()[100:148, 196:244] / 255).float().movedim(2, 0)


def noisy(clean, sigma):
    return clean + sigma * torch.randn_like(clean)


def loss(task, *inputs, clean, ratio=1.5, **keywords):
    """How many dB the best weight gains over the automatic one.

    The rivals are every single number, and every multiple of the automatic map if there is one.
    Each search starts from a tenth and from ten times that weight too, and climbs by `ratio`.
    """
    result, info = task(*inputs, return_info=True, **keywords)
    assert 0 < float(info.weight) < math.inf
    families = [(float(info.weight), keywords)]
    settings = keywords | info.settings
    if torch.as_tensor(weight := settings.pop("weight")).numel() > 1:
        families.append((weight, settings))
    scores = [best_psnr(partial(task, *inputs, **own), w, clean, ratio) for w, own in families]
    return max(scores) - float(psnr(result, clean))


def best_psnr(solve, weight, clean, ratio):
    """The search takes 300 steps at each weight. The best is also solved to the end."""

    @cache
    def attempt(power, max_iter=300):
        with warnings.catch_warnings(action="ignore", category=torchtv.ConvergenceWarning):
            result, info = solve(weight * ratio**power, max_iter=max_iter, return_info=True)
        return float(psnr(result, clean)), bool(info.converged.all())

    far = round(math.log(10, ratio))
    best = max((-far, -1, 1, far), key=attempt)
    while (better := max((best, best - 1, best + 1), key=attempt)) != best and abs(best) < 3 * far:
        best = better
    score, is_converged = attempt(best)
    return score if is_converged else max(score, attempt(best, None)[0])


@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.3])
def test_denoising(sigma):
    assert loss(torchtv.denoise, noisy(GREY, sigma), clean=GREY, ratio=1.25) < 0.15


@pytest.mark.parametrize(
    "regularizer",
    [
        "tv",
        "channelwise",
        "anisotropic",
        "lumachroma",
        "h1",
        "huber",
        "nuclear",
        "tgv",
        "biharmonic",
    ],
)
def test_every_regularizer(regularizer):
    assert loss(torchtv.denoise, noisy(COLOUR, 0.06), clean=COLOUR, regularizer=regularizer) < 0.1


@pytest.mark.xfail(
    strict=True, reason="so short a signal gets half its best weight, and loses 0.6 dB"
)
def test_a_short_signal():
    signal = torch.randn(40).repeat_interleave(50)
    assert loss(torchtv.denoise, noisy(signal, 0.3), clean=signal, ndim=1, ratio=2) < 0.2


def test_volumes_and_complex_images():
    volume = torch.stack([CAMERA[100 + k : 132 + k, 200:232] for k in range(16)])
    assert loss(torchtv.denoise, noisy(volume, 0.1), clean=volume, ndim=3) < 0.1
    phased = GREY * torch.exp(2j * GREY.T)
    result, info = torchtv.denoise(noisy(phased, 0.1), return_info=True)
    assert float(info.sigma) == pytest.approx(0.1, rel=0.1)
    assert (result - phased).abs().square().mean().sqrt() < 0.06


def test_correlated_noise_gets_the_larger_weight_that_it_needs():
    noise = Blur(torchtv.psf.gaussian(0.6))(torch.randn_like(GREY))
    assert loss(torchtv.denoise, GREY + 0.1 * noise / noise.std(), clean=GREY) < 0.2


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
@pytest.mark.parametrize("gain", [0.005, 0.3])
def test_photon_noise(noise, gain):
    assert loss(torchtv.denoise, gain * torch.poisson(GREY / gain), clean=GREY, noise=noise) < 0.3


def test_laplace_noise():
    image = GREY + torch.distributions.Laplace(0, 0.06).sample(GREY.shape)
    assert loss(torchtv.denoise, image, clean=GREY, noise="laplace", ratio=1.3) < 0.3


@pytest.mark.parametrize("share", [0.03, 0.3])
def test_impulses(share):
    image = torch.where(torch.rand_like(GREY) < share, torch.rand_like(GREY).round(), GREY)
    assert loss(torchtv.denoise, image, clean=GREY, noise="impulse", ratio=1.3) < 0.5


def test_uniform_noise_is_held_within_its_bound():
    image = GREY[:64, :64] + 0.2 * torch.rand(64, 64) - 0.1
    result = torchtv.denoise(image, noise="uniform")
    assert float((result - image).abs().max()) == pytest.approx(0.1, rel=0.15)
    assert psnr(result, GREY[:64, :64]) > psnr(image, GREY[:64, :64]) + 1


@pytest.mark.parametrize("noise", ["gaussian", "poisson", "impulse"])
def test_deblurring(noise):
    clean, psf = GREY[:80, :80], torchtv.psf.motion(7, 30)
    image = 1e-3 * torch.poisson(Blur(psf)(clean).clamp_min(0) / 1e-3)
    if noise == "impulse":
        image = torch.where(torch.rand_like(image) < 0.1, 1, image)
    options = {"boundary": "periodic", "noise": noise, "tol": 3e-3}
    assert loss(torchtv.deblur, image, psf, clean=clean, ratio=2, **options) < 0.4


def test_deblurring_does_not_sharpen_jpeg_damage():
    psf, file = torchtv.psf.gaussian(1.5), io.BytesIO()
    levels = (255 * Blur(psf)(GREY)).round().byte().numpy()
    Image.fromarray(levels).save(file, "JPEG", quality=80)
    image = np.array(Image.open(file))
    assert loss(torchtv.deblur, image, psf, clean=GREY, ratio=2, boundary="periodic") < 0.5


def test_noisy_inpainting_and_demosaicking():
    mask = torch.rand(GREY.shape) < 0.4
    assert loss(torchtv.inpaint, noisy(GREY, 0.08), mask, clean=GREY, sigma=0.08) < 0.1
    mosaic = noisy(Mosaic("RGGB")(COLOUR)[0], 0.05)
    assert loss(torchtv.demosaic, mosaic, "RGGB", clean=COLOUR, sigma=0.05) < 0.15


def test_samples_without_confidence_are_not_kept():
    image, confidence = torch.full((16, 16), 0.5), torch.ones(16, 16)
    image[5, 5], confidence[5, 5], image[9, 9] = 1, 0, math.nan
    assert (torchtv.inpaint(image, confidence=confidence) - 0.5).abs().max() < 0.01


def test_restoring_through_a_mask_and_through_random_projections():
    clean = CAMERA[100:164, 180:244]
    mask = Mask(torch.rand(64, 64) < 0.6)
    assert loss(torchtv.restore, mask(noisy(clean, 0.08)), mask, clean=clean) < 0.3
    clean, matrix = clean[::3, ::3].contiguous(), torch.randn(300, 22 * 22) * 5
    projections = Linear(lambda x: matrix @ x.flatten(), lambda y: (y @ matrix).reshape(22, 22))
    assert (
        loss(torchtv.restore, noisy(projections(clean), 3), projections, clean=clean, ratio=3) < 1
    )


@pytest.mark.parametrize("sigma", [0.05, 0.5])
def test_a_sinogram_and_k_space(sigma):
    clean = CAMERA[None, None, 110:158, 200:248]
    for operator, x, level in (
        (scans.radon(48, 24), clean, sigma),
        (scans.cartesian(48, 4, 4), clean + 0j, sigma / 10),
    ):
        y = operator(x)
        y = y + level * torch.randn_like(y) * ((y != 0) | (not y.is_complex()))
        assert loss(torchtv.restore, y, operator, clean=x, ratio=2, tol=3e-3) < 0.42
        info = torchtv.restore(y, operator, tol=0, max_iter=0, return_info=True)[1]
        assert float(info.sigma) == pytest.approx(level, rel=0.25)


@pytest.mark.parametrize(
    ("noise", "psf"),
    [(noise, None) for noise in ("gaussian", "poisson", "laplace", "impulse")]
    + [(noise, torchtv.psf.disk(1.5)) for noise in ("gaussian", "poisson")],
)
def test_the_weight_follows_the_scale_and_ignores_the_batch(noise, psf):
    def weights(images):
        options = {"noise": noise, "tol": 0, "max_iter": 0, "return_info": True}
        if psf is None:
            return torchtv.denoise(images, **options)[1].weight
        return torchtv.deblur(images, psf, boundary="periodic", **options)[1].weight

    image = noisy(GREY[None, None, :40, :40], 0.05).abs()
    together = weights(torch.cat([image.flip(2).sqrt(), 300 * image, 0 * image]))
    expected = (300 if noise == "gaussian" else 1) * float(weights(image))
    assert float(together[1]) == pytest.approx(expected, rel=0.01)
    assert together.isfinite().all()


@pytest.mark.parametrize("noise", ["gaussian", "poisson", "laplace", "impulse", "uniform"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (2, 2), (20, 20)])
def test_tiny_and_constant_images(noise, shape):
    flat = torch.full(shape, 0.3)
    torch.testing.assert_close(torchtv.denoise(flat, noise=noise), flat)
    assert torchtv.denoise(torch.rand(shape), noise=noise).isfinite().all()


def test_the_window_is_typical_and_takes_maps_with_it():
    image = noisy(torch.zeros(2, 1, 600, 600), 1)
    image[0, :, :250, :250] *= 0.01
    image[1, :, 250:], image[1, :, :, 250:] = 0.01 * image[1, :, 250:], 0.01 * image[1, :, :, 250:]
    job = Job(image, models.denoising, Options(confidence=image.abs()), period=(1, 1))
    window = typical_window(job)
    assert window.data.shape == (2, 1, 160, 160)
    assert window.data.abs().flatten(1).median(1).values.tolist() == [
        pytest.approx(0.6, abs=0.15),
        pytest.approx(0.008, abs=0.003),
    ]
    assert torch.equal(window.options.confidence, window.data.abs())


def test_a_window_keeps_the_phase_of_a_mosaic():
    colour = torch.tensor([0.9, 0.5, 0.1]).reshape(3, 1, 1).expand(3, 301, 305)
    mosaic = noisy(Mosaic("xtrans")(colour)[None], 0.01)
    job = Job(mosaic, partial(models.demosaicing, pattern="xtrans"), Options(), period=(6, 6))
    expected = Mosaic("xtrans")(colour[:, :160, :160])
    assert (typical_window(job).data - expected).abs().max() < 0.1


@given(best=st.floats(-3, 3), steepness=st.floats(0.3, 4))
def test_the_search_finds_a_lopsided_minimum(best, steepness):
    def risk(weight):
        t = steepness * (weight.log() - best)
        return [((-row).exp() + row, torch.ones_like(row)) for row in t]

    assert float(risk(least(risk, torch.ones(1).double(), (1, 0.5))[None])[0][0]) < 1.05


@pytest.mark.parametrize("kernel", [1, 4])
@pytest.mark.parametrize("scene", [1, 2])
def test_real_shaken_photograph_is_not_fitted_to_its_faint_noise(shared_data, scene, kernel):
    name = f"im{scene}_kernel{kernel}_img.png"
    image = torchtv.io.read(shared_data / "camera-shake" / name).data
    psf = np.load(shared_data / "kernels" / f"levin{kernel}.npy")
    sharp = torchtv.io.read(shared_data / "camera-shake" / f"im{scene}.png").data
    result, info = torchtv.deblur(image, psf, return_info=True)
    assert 1e-4 < float(info.weight) < 1e-3
    rivals = [torchtv.deblur(image, psf, factor * float(info.weight)) for factor in (0.5, 2)]
    ours, *others = (aligned_psnr(x[0].numpy(), sharp[0].numpy()) for x in (result, *rivals))
    assert ours > max(others) - 0.46  # the manual's worst loss under a camera's shake


def test_poisson_denoising_smooths_by_brightness():
    clean = GREY**3
    counts = torch.poisson(20 * clean) / 20
    result, info = torchtv.denoise(counts, noise="poisson", return_info=True)
    torch.testing.assert_close(torchtv.denoise(counts, info.weight_map, noise="poisson"), result)
    uniform = [torchtv.denoise(counts, k * info.weight, noise="poisson") for k in (0.7, 1, 1.4)]
    assert psnr(result, clean) > max(psnr(other, clean) for other in uniform)
