"""Kinds of data on which hand-written rules failed. The networks have no branch for any of them."""

import warnings
from unittest.mock import Mock

import nibabel
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

import torchtv
from torchtv import DataWarning, streaming
from torchtv._base.networks import shipped
from torchtv._base.ranges import robust_range
from torchtv.operators import Blur, Radon
from torchtv.weights.auto import networks, predicted, strength


def score(result, truth):
    return 10 * np.log10(np.ptp(truth) ** 2 / np.mean((np.asarray(result, float) - truth) ** 2))


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def scene(side=64):
    """Shapes, shading and mild texture, in about [0, 1]."""
    y, x = np.mgrid[:side, :side] / side
    texture = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(side, side)), 2)
    disk, bar = np.hypot(y - 0.6, x - 0.5) < 0.22, (x > 0.8) & (y > 0.15)
    return 0.15 + 0.2 * x + 0.4 * disk + 0.3 * bar + 0.3 * texture


def noisy(truth, sigma):
    return np.random.default_rng(0).normal(truth, sigma)


def page():
    rng, sheet = np.random.default_rng(3), Image.new("L", (208, 208), 255)
    for top in range(0, 208, 15):
        words = (
            "".join(rng.choice(list("abcdefghiklmnoprstuw"), rng.integers(2, 8))) for _ in range(22)
        )
        ImageDraw.Draw(sheet).text((0, top), " ".join(words), 0, font=ImageFont.load_default(12))
    return np.pad(np.asarray(sheet) / 255, 24, constant_values=1)


def pattern():
    rows, columns = np.mgrid[:160, :160]
    rings = np.hypot(rows - 80, columns - 80) % 11 < 1
    return 1.0 - ((rows % 9 == 0) | ((columns + rows // 2) % 13 == 0) | rings)


def gravel():
    return data.gravel()[:256, :256] / 255


@pytest.mark.parametrize("make", [page, pattern, gravel])
def test_fine_detail_is_not_taken_for_noise(make):
    truth = make()
    image = (
        noisy(truth, 0.01)
        if make is pattern
        else np.round(255 * noisy(truth, 3 / 255)).clip(0, 255) / 255
    )
    assert score(torchtv.denoise(image), truth) > score(image, truth) - 1


def test_grey_stored_as_colour_is_denoised_as_grey():
    truth = scene(128)
    image = noisy(truth, 0.08)
    stored = torchtv.denoise(np.dstack([image] * 3))[..., 0]
    assert score(stored, truth) > score(torchtv.denoise(image), truth) - 0.5


def test_noise_that_varies_across_the_frame():
    truth, (y, x) = scene(128), np.mgrid[-64:64, -64:64] / 128
    image = noisy(truth, 0.02 * (1 + 3 * np.exp(-(y**2 + x**2) / 0.06)))
    assert score(torchtv.denoise(image), truth) > score(torchtv.denoise(image, 0.03), truth) - 0.5


def test_single_look_speckle():
    truth = 0.02 + scene(128) ** 2
    image = truth * np.random.default_rng(0).exponential(size=truth.shape)
    assert (
        score(torchtv.denoise(image), truth) > score(ndimage.gaussian_filter(image, 3), truth) - 1
    )


def test_sparse_counts():
    truth = 0.05 * scene(128).clip(0)
    counts = np.random.default_rng(1).poisson(truth).astype("f4")
    own, other = (score(torchtv.denoise(counts, noise=n), truth) for n in ("poisson", "gaussian"))
    assert own > other - 3 and own > score(counts, truth) + 15


def test_a_small_volume_in_zeros():
    z, y, x = np.mgrid[-12:12, -20:20, -20:20]
    radius = np.sqrt(2 * z**2 + y**2 + x**2)
    inside = radius < 15
    truth = inside * (600 + 300 * (radius < 9))
    assert rms((torchtv.denoise(noisy(truth, 60) * inside, ndim=3) - truth)[inside]) < 40


def test_a_dim_stack_of_few_levels_beats_a_gaussian_filter():
    lines = sum(np.exp(-0.5 * ((np.arange(150) - at) / 5.5) ** 2) for at in (41, 70, 84, 112))
    depth = np.exp(-0.5 * ((np.arange(21) - 10) / 4) ** 2)[:, None, None]
    truth = np.broadcast_to(1.2 + 3 * depth * lines, (21, 150, 150))
    stack = np.round(1 + 0.1 * np.random.default_rng(0).poisson((truth - 1) / 0.1)).astype("u1")
    ours = 255 * torchtv.denoise(stack, ndim=3, spacing=(5.7, 1, 1))
    plain = ndimage.gaussian_filter(stack.astype(float), (0, 1, 1))
    assert rms((ours - truth)[truth > 3]) < rms((plain - truth)[truth > 3])


def still_scene(width, frames):
    rng = np.random.default_rng(0)
    cells = ndimage.gaussian_filter(rng.normal(size=(130, 130)), 6) > 0.04
    texture = 1 + ndimage.gaussian_filter(rng.normal(size=(130, 130)), 1.5)
    noise = ndimage.gaussian_filter(rng.normal(size=(frames, 1, 130, 130)), (0, 0, width, width))
    truth = 5000 + 15000 * ndimage.gaussian_filter(cells * texture, 1)
    return (truth + 650 * noise / noise.std()).astype("f4")


@pytest.mark.parametrize("width", [0.4, 0.45, 0.5, 0.55])
def test_frames_of_equal_noise_get_nearly_equal_weights(width):
    info = torchtv.denoise(still_scene(width, 24), tol=0, max_iter=0, return_info=True)[1]
    assert info.weight.max() < 1.5 * info.weight.min()


@pytest.mark.parametrize("psf", [(), ("gaussian:1",)])
def test_the_frames_of_one_file_share_their_settings(psf, tmp_path):
    frames = still_scene(0.5, 3)[:, 0, :48, :48]
    tifffile.imwrite(tmp_path / "a.tif", frames, imagej=True, metadata={"axes": "TYX"})
    task, image = torchtv.deblur if psf else torchtv.denoise, torchtv.io.read(tmp_path / "a.tif")
    result, info = task(image, *psf, return_info=True)
    assert info.weight.unique().numel() == 1
    stronger = task(image, *psf, strength=3, return_info=True)[1]
    torch.testing.assert_close(stronger.weight, 3 * info.weight)
    assert (task(image, *psf, **info.settings).data - result.data).abs().mean() < 20


def test_the_frames_of_a_streamed_file_share_the_same_settings(tmp_path):
    frames = still_scene(0.5, 3)[:, 0, :48, :48]
    tifffile.imwrite(tmp_path / "a.tif", frames, imagej=True, metadata={"axes": "TYX"})
    streamed = streaming.stream(torchtv.denoise, tmp_path / "a.tif", tmp_path / "b.tif", strength=2)
    whole = torchtv.denoise(torchtv.io.read(tmp_path / "a.tif"), strength=2, return_info=True)[1]
    assert streamed.weight.unique().numel() == 1
    torch.testing.assert_close(streamed.weight, whole.weight)


@pytest.mark.parametrize(("decay", "choices"), [(1, 1), (0.5, 3)])
def test_a_scans_frames_share_their_settings_but_its_echoes_do_not(decay, choices, tmp_path):
    volumes = np.stack(
        [noisy(decay**k * np.stack([scene(32)] * 4), 0.03 + k / 1e3) for k in range(3)]
    )
    nibabel.save(nibabel.Nifti1Image(volumes.T.astype("f4"), np.eye(4)), tmp_path / "a.nii")
    info = torchtv.denoise(torchtv.io.read(tmp_path / "a.nii"), return_info=True)[1]
    assert len(info.weight) == 3 and info.weight.unique().numel() == choices


@pytest.mark.parametrize("channels", [1, 3])
def test_a_batch_of_patches_is_read_at_once_and_each_as_if_alone(channels, monkeypatch):
    levels = np.array([0.01, 0.1, 0.03, 0]).reshape(-1, 1, 1, 1)
    scales = np.array([1, 1e3, 1e-3, 0]).reshape(-1, 1, 1, 1)
    batch = torch.tensor(scales * noisy(np.tile(scene(32), (4, channels, 1, 1)), levels)).float()
    monkeypatch.setattr(predicted, "_predict", spy := Mock(wraps=predicted._predict))
    result, info = torchtv.denoise(batch, return_info=True)
    assert spy.call_count == 1
    alone = torch.stack([torchtv.denoise(image) for image in batch])
    for other in (
        alone,
        torchtv.denoise(batch, info.rule),
        torchtv.denoise(batch, **info.settings),
    ):
        assert (np.abs((other - result).numpy()) <= 1e-4 * scales).all()


def test_a_bright_widefield_stack_is_not_turned_into_noise():
    psf = torchtv.psf.widefield((19, 37, 37), (0.3, 0.13, 0.13), na=1.45, wavelength=0.461)
    z, y, x = torch.meshgrid(*[torch.linspace(-1, 1, n) for n in (20, 56, 56)], indexing="ij")
    truth = 2000 + 20000 * torch.sigmoid(12 * (0.7 - (z**2 + y**2 + x**2).sqrt()))
    stack = 5 * torch.poisson(Blur(psf, "replicate", ndim=3)(truth) / 5)
    with warnings.catch_warnings(action="ignore", category=torchtv.ConvergenceWarning):
        result = torchtv.deblur(stack, psf, ndim=3, noise="poisson")
    before, after = (v[8:12, 20:36, 20:36] for v in (stack, result))
    assert after.diff().std() / after.mean() < 2 * before.diff().std() / before.mean()


@pytest.mark.filterwarnings("error::torchtv.DataWarning")
def test_a_hollow_bead_does_not_make_its_psf_look_too_wide():
    psf = torchtv.psf.widefield((15, 21, 21), (0.1, 0.1, 0.1), na=1.4, wavelength=0.52)
    radius = np.linalg.norm(np.mgrid[-16:16, -20:20, -20:20], axis=0)
    bead = 1000 * np.exp(-((radius - 9) ** 2))
    stack = 100 + torch.poisson(Blur(psf, "zero", ndim=3)(torch.tensor(bead).float()).relu())
    result = torchtv.deblur(stack, psf, ndim=3, noise="poisson", offset=100, tol=1e-2)
    assert score(result - 100, bead) > score(stack - 100, bead) + 6


def test_a_blank_stack_loses_its_coarse_grain():
    psf = torchtv.psf.widefield((11, 19, 19), (0.2, 0.06, 0.06), na=1.1, wavelength=0.5)
    grain = ndimage.gaussian_filter(noisy(np.zeros((12, 32, 32)), 0.1), (0, 1.5, 1.5))
    result = torchtv.deblur((1 + grain).astype("f4"), psf, ndim=3)
    assert rms(result - 1) < 0.1 * rms(grain)


def test_a_detectors_stripes_are_not_fitted_as_rings():
    truth, radon = torch.tensor(scene(48)).float(), Radon(torch.arange(48) * np.pi / 48, (48, 48))
    views = radon(truth)
    views = views + 0.3 * (torch.randn_like(views) + torch.randn(views.shape[-1]))
    ours, info = torchtv.restore(views, radon, return_info=True)
    white = torchtv.restore(views, radon, sigma=info.sigma)
    assert score(ours, truth.numpy()) > score(white, truth.numpy()) + 0.5


@pytest.mark.parametrize("size", [(40, 201, 101), (101, 101), (64, 96), (7, 55, 89)])
def test_a_body_in_the_middle_of_the_frame_is_no_extreme(size):
    image = 1 + 0.01 * torch.rand(1, *size)
    image[..., size[-1] // 3 : size[-1] // 2] += 3
    assert robust_range(image)[1] == image.max()


def stars(flux):
    sky = np.zeros((96, 96))
    sky[12::18, 12::18] = flux
    return sky


def test_a_dim_dye_keeps_its_light_beside_a_bright_one():
    light = 100 + ndimage.gaussian_filter(np.stack([stars(600), stars(3000)]), (0, 1.4, 1.4))
    counts = np.random.default_rng(0).poisson(light).astype("f4")
    result = torchtv.deblur(counts, torchtv.psf.gaussian(1.4), regularizer="channelwise")
    dim, bright = (
        ndimage.uniform_filter(c - np.median(c), 9)[12::18, 12::18].mean() for c in result
    )
    assert bright / dim == pytest.approx(5, abs=0.8)


def test_saturated_stars_under_a_narrow_psf_keep_their_recorded_light():
    psf = torchtv.psf.gaussian(0.7)
    counts = noisy(500 + ndimage.convolve(stars(2e4), psf.numpy()), 20).clip(0, 3000).astype("f4")
    before, after = (
        ndimage.uniform_filter(c - 500, 9)[12::18, 12::18]
        for c in (counts, torchtv.deblur(counts, psf))
    )
    np.testing.assert_allclose(after, before, rtol=0.1)


def test_ink_is_not_taken_for_stars_and_a_streaked_page_keeps_its_blank_paper(shared_data):
    page = torchtv.io.read(shared_data / "blurred" / "text_motion.jpg").data
    paper = torchtv.deblur(page, torchtv.psf.motion(31, 94), tol=1e-2)[:, 320:350, 300:560]
    assert paper.diff().std() < 0.01


def striped_cloth(shared_data):
    truth = torchtv.io.read(shared_data / "set12" / "09.png").data[0, 250:410, 330:490].numpy()
    psf = np.load(shared_data / "kernels" / "levin1.npy")
    return noisy(ndimage.convolve(truth, psf), 0.01), psf, truth


def test_a_residual_far_above_the_noise_overrules_the_judge(shared_data, monkeypatch):
    image, psf, truth = striped_cloth(shared_data)
    ours = score(torchtv.deblur(image, psf), truth)
    monkeypatch.setattr(strength, "_loudest", lambda *_: None)
    assert ours > score(torchtv.deblur(image, psf), truth) + 1


@pytest.mark.xfail(strict=True, reason="the stripes look like ringing, and lose 1.3 dB")
def test_striped_cloth_is_not_taken_for_ringing(shared_data):
    image, psf, truth = striped_cloth(shared_data)
    told = score(torchtv.deblur(image, psf, sigma=0.01), truth)
    assert score(torchtv.deblur(image, psf), truth) > told - 1


def test_a_dead_column_spoils_a_deblurring_near_itself_only():
    truth, psf = 200 + 300 * scene(96), torchtv.psf.gaussian(1.5)
    image = noisy(ndimage.convolve(truth, psf.numpy()), 3)
    sound = score(torchtv.deblur(image, psf)[:, 40:], truth[:, 40:])
    image[:, 15] = 0
    assert score(torchtv.deblur(image, psf)[:, 40:], truth[:, 40:]) > sound - 0.5


@pytest.mark.parametrize("code", [-9999, 99999, -32768, -3.4028235e38])
def test_a_sentinel_in_a_table_is_a_missing_sample(code):
    at = np.random.default_rng(0).uniform(0, 19, (400, 2))
    values = noisy(-40 - 10 * np.sin(at[:, 0] / 8), 0.2)
    values[:5] = code
    with pytest.warns(DataWarning, match="5 samples are taken as missing"):
        result = torchtv.resample(values, at, (20, 20))
    assert rms(result + 40 + 10 * np.sin(np.arange(20) / 8)[:, None]) < 0.2


@pytest.mark.filterwarnings("error::torchtv.DataWarning")
def test_a_depth_of_999_among_its_like_is_no_sentinel():
    at = np.random.default_rng(0).uniform(0, 9, (200, 2))
    result = torchtv.resample(np.round(-990 - at[:, 0]), at, (10, 10))
    assert result[9].mean() == pytest.approx(-999, abs=0.5)


def test_the_zeros_around_a_stripped_scan_stay(cli):
    radius = np.linalg.norm(np.mgrid[-1:1:12j, -1:1:64j, -1:1:64j], axis=0)
    inside = radius < 0.8
    truth = (600 + 300.0 * (radius < 0.44)) * inside
    scan = (noisy(truth, 60) * inside).T.astype("i2")
    nibabel.save(nibabel.Nifti1Image(scan, np.eye(4)), "a.nii")
    assert cli("denoise a.nii -o b.nii").status == 0
    result = nibabel.load("b.nii").get_fdata().T
    assert not result[~inside].any() and rms((result - truth)[inside]) < 30


@pytest.mark.parametrize("shape", [(700, 100), (3, 500, 90), (1, 1, 9, 300, 40)])
def test_a_large_image_is_read_in_strips_with_no_seam(shape, monkeypatch):
    image = torch.linspace(0, 1, shape[-1]) + 0.05 * torch.randn(shape)
    options = {"ndim": max(len(shape) - 2, 2), "tol": 0, "max_iter": 0, "return_info": True}
    whole = torchtv.denoise(image, **options)[1]
    monkeypatch.setattr(predicted, "_AT_ONCE", 2**14)
    strips = torchtv.denoise(image, whole.rule, **options)[1]
    torch.testing.assert_close(strips.weight_map, whole.weight_map, rtol=1e-3, atol=0)
    sampled = torchtv.denoise(image, **options)[1]
    torch.testing.assert_close(sampled.weight, whole.weight, rtol=0.15, atol=0)


def test_the_networks_are_small_and_leave_the_random_numbers_alone():
    assert 0 < sum(file.stat().st_size for file in networks.FOLDER.glob("*.safetensors")) < 10**6
    shipped.cache_clear()
    image, state = noisy(scene(32), 0.05), torch.get_rng_state()
    torchtv.denoise(image)
    assert torch.equal(torch.get_rng_state(), state)
