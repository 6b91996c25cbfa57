"""Ordinary defects of real data: each must stay local, be mended, or be named."""

import warnings
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.interpolate import griddata
from skimage.restoration import inpaint_biharmonic, richardson_lucy

import torchtv
from tests.short import cut_short
from torchtv import DataWarning
from torchtv.operators import Mosaic

PSF = torchtv.psf.gaussian(1.5, 11).double().numpy()


def scene(side=64):
    """Shapes, shading and mild texture, in about [0, 1]."""
    y, x = np.mgrid[:side, :side] / side
    texture = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(side, side)), 2)
    disk, bar = np.hypot(y - 0.6, x - 0.55) < 0.22, (x > 0.8) & (y > 0.15)
    stripes = np.sin(40 * x) * (y > 0.85)
    return 0.15 + 0.2 * x + 0.4 * disk + 0.3 * bar + 0.15 * stripes + 0.3 * texture


def score(result, truth, where=...):
    error = (np.abs(np.asarray(result) - truth) ** 2)[where].mean()
    return 10 * np.log10(np.ptp(truth) ** 2 / error)


def noisy(image, sigma):
    return image + sigma * np.random.default_rng(0).normal(size=np.shape(image))


def blurred(image, sigma):
    return noisy(ndimage.convolve(image, PSF), sigma)


@pytest.mark.parametrize(("scale", "offset"), [(50, 101325), (10, 98e4), (1e-12, 0)])
def test_resampling_single_floats_with_an_offset_or_a_tiny_scale(scale, offset):
    at = np.random.default_rng(0).uniform(0, 15, (300, 2)).astype("f4")
    result = torchtv.resample((scale * np.sin(at[:, 0] / 4) + offset).astype("f4"), at, (16, 16))
    expected = np.sin(np.arange(16) / 4)[:, None]
    assert result.dtype == "f4" and np.abs((result - offset) / scale - expected).mean() < 0.02


def test_a_hot_pixel_stays_local():
    truth, far = 200 + 300 * scene(), np.s_[24:]
    image = blurred(truth, 3)
    sound = score(torchtv.deblur(image, PSF), truth, far)
    image[8, 8] = 4095
    result = torchtv.deblur(image, PSF)
    assert score(result, truth, far) > sound - 0.5 and result.max() < 600


def test_a_saturated_star_stays_local():
    base, far = 100 + 400 * scene(48), np.s_[24:]
    starred = base.copy()
    starred[10, 10] += 3e5
    sound, spoilt = (torchtv.deblur(blurred(x, 3).clip(0, 4095), PSF) for x in (base, starred))
    assert score(spoilt, base, far) > score(sound, base, far) - 0.5


@pytest.mark.parametrize("regularizer", [None, "channelwise"])
def test_a_dim_channel_is_treated_as_if_alone(regularizer):
    truth = np.stack([3000 * scene(), 30 * scene().T])
    image = noisy(truth, np.array([150, 1.5])[:, None, None])
    together = torchtv.denoise(image, regularizer=regularizer)[1]
    assert score(together, truth[1]) > score(torchtv.denoise(image[1]), truth[1]) - 0.5


def test_what_an_ignored_border_holds_has_no_effect():
    truth, valid = scene(), np.arange(64)[:, None] >= np.full(64, 8)
    image = noisy(truth, 0.05)
    task = partial(torchtv.denoise, confidence=1.0 * valid, return_info=True)
    (result, info), *others = (task(np.where(valid, image, v)) for v in (0, -9999, np.nan, np.inf))
    assert all(np.array_equal(result, other) for other, _ in others)
    assert float(info.sigma) == pytest.approx(0.05, rel=0.15)
    assert score(result, truth, valid) > score(torchtv.denoise(image), truth, valid) - 0.5


@pytest.mark.parametrize(
    "task",
    [torchtv.denoise, partial(torchtv.deblur, psf=PSF), partial(torchtv.zoom, factor=1)],
    ids=["denoise", "deblur", "zoom"],
)
def test_nan_masks_and_no_confidence_are_one_concept(task, monkeypatch):
    cut_short(monkeypatch, 12)  # a single bit's difference would show
    image = blurred(scene(32), 0.01)
    image[:4] = np.nan
    ignored = task(image, confidence=1.0 * np.isfinite(image))
    with pytest.warns(DataWarning, match="NaN"):
        assert np.array_equal(task(image), ignored)
    masked = task(np.ma.masked_invalid(image))
    assert np.array_equal(masked.data, ignored) and np.array_equal(masked.mask, np.isnan(image))
    assert np.isfinite(ignored).all()


@pytest.mark.parametrize("channels", [(), (2,)])
def test_scattered_samples_can_be_missing(channels):
    random = np.random.default_rng(0)
    positions = 24 * random.random((900, 2)) - 0.5
    values = np.sin(positions[:, 0] / 4) + random.normal(0, 0.05, (*channels, 900))
    lost = random.random(values.shape) < 0.2
    task = partial(torchtv.resample, positions=positions, shape=(24, 24))
    ignored, info = task(np.where(lost, 1e4, values), confidence=1.0 * ~lost, return_info=True)
    assert float(info.sigma) == pytest.approx(0.05, rel=0.2)
    assert np.std(ignored - np.sin(np.arange(24) / 4)[:, None]) < 0.03
    with pytest.warns(DataWarning, match="NaN"):
        assert np.array_equal(task(np.where(lost, np.nan, values)), ignored)
    assert np.array_equal(task(np.ma.masked_array(values, lost)), ignored)


def test_restore_takes_missing_samples(monkeypatch):
    cut_short(monkeypatch, 12)
    blur, image = torchtv.operators.Blur(PSF, "reflect"), blurred(scene(32), 0.01)
    image[:4] = np.nan
    ignored = torchtv.restore(image, blur, 0.01, confidence=1.0 * np.isfinite(image))
    with pytest.warns(DataWarning, match="NaN"):
        assert np.array_equal(torchtv.restore(image, blur, 0.01), ignored)
    assert np.array_equal(torchtv.restore(np.ma.masked_invalid(image), blur, 0.01), ignored)


def test_infinity_counts_only_where_it_is_marked():
    image = scene(32)
    image[:4] = np.inf
    assert np.isfinite(torchtv.inpaint(image, np.isinf(image))).all()
    with pytest.raises(ValueError, match="infinity"):
        torchtv.denoise(image)


def test_a_quiet_margin_leaves_denoising_on():
    truth, middle = scene(96), np.s_[24:72]
    image = noisy(0 * truth, 1e-3)
    image[middle] = noisy(truth, 0.05)[middle]
    alone = score(torchtv.denoise(image[middle]), truth[middle])
    assert score(torchtv.denoise(image)[middle], truth[middle]) > alone - 0.5


def test_interpolated_noise_is_removed():
    truth, image = (ndimage.zoom(x, 2) for x in (scene(48), noisy(scene(48), 0.08)))
    best = max(score(torchtv.denoise(image, weight), truth) for weight in (0.08, 0.12, 0.16))
    assert score(torchtv.denoise(image), truth) > best - 0.5


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_a_bright_star_leaves_denoising_on(noise):
    base, scores = 100 + 100 * scene(96), []
    for flux in (0, 1e6, 1e8):
        truth = base + flux * np.pad(PSF, (15, 70))
        counts = np.random.default_rng(0).poisson(truth).astype("f4")
        scores.append(score(torchtv.denoise(counts, noise=noise), base, np.s_[40:]))
    assert min(scores) > scores[0] - 0.5


def test_a_highlight_does_not_stop_demosaicking_early():
    truth, scores = np.stack([scene(), 0.8 * scene(), 0.5 * scene() + 0.1]), []
    for peak in (None, 100, 5000):
        lit = truth.copy()
        lit[:, 8:12, 8:12] = peak or lit[:, 8:12, 8:12]
        result = torchtv.demosaic(Mosaic("RGGB")(torch.tensor(lit))[0], "RGGB")
        scores.append(score(result, truth, np.s_[:, 24:]))
    assert min(scores) > scores[0] - 0.5


def test_a_narrow_band_does_not_leak_between_channels():
    truth = np.stack([scene(), 0.05 * scene(), 0.02 * scene()])
    sparse = truth * (Mosaic("RGGB").H(torch.ones(1, 64, 64)).numpy() > 0)
    bilinear = ndimage.convolve(sparse[2], np.outer([1, 2, 1], [1, 2, 1]) / 4, mode="mirror")
    result = torchtv.demosaic(torch.tensor(sparse.sum(0)), "RGGB")
    assert score(result[2], truth[2]) > score(bilinear, truth[2])


@pytest.mark.parametrize(
    ("layout", "sigma"), [("lines", 2), ("few", 0), ("dense", 0), ("dense", 5)]
)
def test_a_smooth_field_grids_better_than_linearly(layout, sigma):
    def field(p):
        return 500 + 100 * np.sin(p[..., 0] / 11) * np.cos(p[..., 1] / 14) + 2 * p[..., 0]

    rng, grid = np.random.default_rng(0), np.moveaxis(np.indices((64, 64)), 0, -1).astype(float)
    at = rng.uniform(0, 63, (60 if layout == "few" else 2000, 2))
    if layout == "lines":
        at[:, 0] = 9 * (np.arange(2000) % 8) + 0.3 * rng.normal(size=2000)
    values = noisy(field(at), sigma)
    linear, ours = griddata(at, values, grid), torchtv.resample(values, at, (64, 64))
    hull = np.isfinite(linear)
    assert score(ours, field(grid), hull) > score(linear, field(grid), hull) + 1


def test_terrain_is_filled_by_bending_and_a_drawing_by_total_variation():
    y, x = np.indices((96, 96))
    hole, terrain = np.hypot(y - 45, x - 50) < 16, 1000 + 50 * np.sin(y / 13) * np.cos(x / 17) + x
    peer = score(inpaint_biharmonic(terrain, hole), terrain, hole)
    assert score(torchtv.inpaint(terrain, hole), terrain, hole) > peer - 0.1
    stripes, holes = 1.0 * (x // 11 % 2), (y % 24 > 19) & (y < 90) & (x % 11 > 7) | (y == 50)
    tv = torchtv.inpaint(stripes, holes, regularizer="tv")
    assert np.abs(torchtv.inpaint(stripes, holes) - tv).max() < 0.05


@pytest.mark.parametrize("scale", [1e8, 1e12, 1e-12])
def test_deblurring_single_floats_of_any_size(scale):
    truth = scene(32)
    image = blurred(truth, 0.01).astype("f4")
    expected = score(torchtv.deblur(image, PSF), truth)
    assert score(torchtv.deblur(np.float32(scale) * image, PSF) / scale, truth) > expected - 0.1


def test_a_result_that_half_floats_cannot_hold_is_refused():
    image = 100 + 5e5 * np.pad(PSF, (7, 6))
    with pytest.raises(ValueError, match="float16 cannot hold"):
        torchtv.deblur(image.astype("f2"), PSF, 30.0)


def test_a_volumes_psf_asks_for_ndim():
    z, y, x = np.indices((9, 20, 20))
    width = np.hypot(1.0, 0.7 * (z - 4))
    psf = np.exp(-((y - 10) ** 2 + (x - 10) ** 2) / (2 * width**2) - (z - 4) ** 2 / 6) / width**2
    with pytest.warns(DataWarning, match="ndim=3"):
        torchtv.deblur(noisy(0 * psf, 1), psf, 0.02, tol=0, max_iter=1)


@pytest.mark.parametrize(
    ("psf", "remedy"),
    [(np.fft.ifftshift(np.pad(PSF, 5)), "fftshift"), (4e4 * np.pad(PSF, 5) + 100, "subtract")],
)
def test_an_unprepared_psf_is_named(psf, remedy):
    with pytest.warns(DataWarning, match=remedy):
        torchtv.deblur(scene(48), psf, 0.01, tol=0, max_iter=1)


@pytest.mark.filterwarnings("error::torchtv.DataWarning")
def test_a_long_tail_is_no_pedestal():
    psf = torchtv.psf.from_transfer(torchtv.psf.spot5(), 15)
    assert np.isfinite(torchtv.deblur(scene(32), psf, 0.01, tol=0, max_iter=1)).all()


@pytest.mark.parametrize("width", [1.7, 1.9])
def test_a_wide_psf_is_no_worse_than_none(width):
    truth = scene(48)
    image = blurred(truth, 0.01)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        assert score(torchtv.deblur(image, torchtv.psf.gaussian(width)), truth) > score(
            image, truth
        )


def test_stars_are_as_sharp_as_by_richardson_lucy_and_have_no_pits():
    rng, truth = np.random.default_rng(0), np.full((48, 48), 100.0)
    truth[tuple(rng.integers(6, 42, (2, 10)))] += np.logspace(2.5, 5, 10)
    counts = rng.poisson(ndimage.convolve(truth, PSF)).astype("f4")
    lucy = richardson_lucy(np.pad(counts, 10, "symmetric"), PSF, 300, clip=False)[10:-10, 10:-10]
    assert score(torchtv.deblur(counts, PSF, noise="poisson"), truth) > score(lucy, truth)
    assert torchtv.deblur(counts, PSF).min() >= 0


def test_decompose_names_a_model_that_a_psf_overrides():
    with pytest.raises(ValueError, match="takes no psf"):
        torchtv.decompose(scene(16), "g1", psf=PSF)
    with pytest.warns(DataWarning, match="ignored with a psf"):
        torchtv.decompose(blurred(scene(16), 0.03), "meyer", psf=PSF, sigma=0.05)


TASKS = {
    "denoise": (lambda x: noisy(x, 0.04), torchtv.denoise),
    "photons": (
        lambda x: np.random.default_rng(0).poisson(200 * x.clip(0)) / 200,
        partial(torchtv.denoise, noise="poisson"),
    ),
    "deblur": (lambda x: blurred(x, 0.01), partial(torchtv.deblur, psf=PSF)),
    "zoom": (lambda x: noisy(x, 0.03), lambda x: torchtv.zoom(x, 2, tol=3e-3)[::2, ::2]),
}


@pytest.fixture(scope="module")
def sound_scores():
    truth = scene(80)
    return {
        name: score(task(make(truth)), truth, np.s_[32:]) for name, (make, task) in TASKS.items()
    }


@settings(max_examples=16)
@given(
    name=st.sampled_from(sorted(TASKS)),
    defect=st.sampled_from(["hot", "cluster", "nan", "no data"]),
    row=st.integers(0, 12),
    column=st.integers(0, 76),
    height=st.sampled_from([8.0, 100.0, 1e4]),
)
def test_random_defects_stay_local(sound_scores, name, defect, row, column, height):
    truth, (make, task) = scene(80), TASKS[name]
    image, side = make(truth), 1 if defect == "hot" else 2
    if defect in ("hot", "cluster"):
        image[row : row + side, column : column + side] = height
    else:
        image[: row + 1, column:] = np.nan if defect == "nan" else -height
        image = np.ma.masked_array(image, ~(image > -1))
    assert score(task(image), truth, np.s_[32:]) > sound_scores[name] - 0.5


@pytest.mark.parametrize(
    "call",
    [
        lambda: partial(torchtv.denoise, ndimage.zoom(noisy(scene(48), 0.08), 2)),
        lambda: partial(torchtv.denoise, noisy(np.stack([99 * scene(), scene()]), 0.05)),
        lambda: partial(torchtv.deblur, blurred(scene(), 0.01) + 9 * np.eye(64, k=62), PSF),
        lambda: partial(torchtv.inpaint, scene(), np.eye(64, dtype=bool)),
        lambda: partial(
            torchtv.resample,
            noisy(np.ones(200), 1),
            15 * np.random.default_rng(1).random((200, 2)),
            (16, 16),
        ),
    ],
)
def test_the_settings_repeat_the_result(call):
    task = call()
    result, info = task(return_info=True)
    assert np.sqrt(np.mean((task(**info.settings) - result) ** 2)) < 2e-3 * np.ptp(result)
