"""`regularizer="learned"` beats total variation, invents nothing, and takes the tasks' one path."""

import io
from functools import partial

import dask.array as da
import numpy as np
import PIL.Image
import pytest
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage import data

import torchtv
from tests.tasks import test_keyword_pairs as pairs
from tests.tasks.calls import KINDS, PSF, call, scene
from torchtv import DataWarning, models, simulate
from torchtv.learned import prior as whole_images
from torchtv.learned.prior import Prior
from torchtv.metrics import psnr, rmse
from torchtv.operators import Blur, CartesianFourier, Mosaic, Radon, SplineSampling
from torchtv.solvers.driver import Settings
from torchtv.solvers.parts.data_step import FitProx

LEARNED = {"regularizer": "learned"}
COLOUR = torch.tensor(data.astronaut()[60:188, 160:288] / 255).float().movedim(-1, 0)
COLOUR = torch.nn.functional.avg_pool2d(COLOUR, 2)
GREY = COLOUR[1].contiguous()
DISK, ANGLES = torchtv.psf.disk(2), torch.arange(16) * torch.pi / 16
PLACES = simulate.grid((64, 64)) + simulate.coloured_noise((64, 64), 0.7, 8, seed=0)
VOLUME = torch.stack([GREY[k : k + 32, 2 * k : 2 * k + 32] for k in range(6)])
BANDS = torch.tensordot(torch.linspace(0, 1, 18).view(3, 6).T.square(), COLOUR, 1)[None]
COMPLEX = GREY * torch.exp(2j * torch.linspace(0, 1, 64))
ROUND = GREY * (torch.hypot(*simulate.grid((64, 64)).sub(32).unbind(-1)) < 30)
denoise = partial(torchtv.denoise, **LEARNED)


def noisy(x, sigma):
    return x + sigma * torch.randn_like(x)


def photons(x, count):
    return torch.poisson(count * x.clamp_min(0)) / count


def blurred(x, boundary="reflect"):
    return Blur(DISK, boundary)(x)


def jpeg(image):
    levels = (255 * image).round().byte().movedim(0, -1).numpy()
    PIL.Image.fromarray(levels).save(file := io.BytesIO(), "JPEG", quality=30)
    return file.getvalue()


def k_space():
    lines = ((torch.arange(64) - 32).abs() < 5) | (torch.rand(64) < 0.35)
    scanner = CartesianFourier(lines)
    return partial(torchtv.restore, lines * noisy(scanner(COMPLEX), 0.02), scanner, 0.005)


def deblurring(boundary):
    data = noisy(blurred(GREY, boundary.replace("unknown", "reflect")), 0.01)
    return partial(torchtv.deblur, data, DISK, boundary=boundary), GREY


CASES = {
    "white": lambda: (partial(torchtv.denoise, noisy(GREY, 0.08)), GREY),
    "told": lambda: (partial(torchtv.denoise, noisy(COLOUR, 0.08), sigma=0.08), COLOUR),
    "photons": lambda: (partial(torchtv.denoise, photons(GREY, 50), noise="poisson"), GREY),
    "volume": lambda: (partial(torchtv.denoise, noisy(VOLUME, 0.08), ndim=3), VOLUME),
    "bands": lambda: (partial(torchtv.denoise, noisy(BANDS, 0.08)), BANDS),
    "complex": lambda: (partial(torchtv.denoise, noisy(COMPLEX, 0.1)), COMPLEX),
    **{name: partial(deblurring, name) for name in ("unknown", "reflect")},
    "blurred photons": lambda: (
        partial(torchtv.deblur, photons(blurred(GREY), 2000), DISK, noise="poisson"),
        GREY,
    ),
    "inpaint": lambda: (partial(torchtv.inpaint, COLOUR, torch.rand(64, 64) < 0.6), COLOUR),
    "demosaic": lambda: (partial(torchtv.demosaic, Mosaic("GBRG")(COLOUR), "GBRG"), COLOUR),
    "x-trans": lambda: (partial(torchtv.demosaic, Mosaic("xtrans")(COLOUR), "xtrans"), COLOUR),
    "noisy mosaic": lambda: (
        partial(torchtv.demosaic, noisy(Mosaic("GBRG")(COLOUR), 0.03), "GBRG", sigma=0.03),
        COLOUR,
    ),
    "zoom": lambda: (partial(torchtv.zoom, GREY.view(32, 2, 32, 2).mean((1, 3)), 2), GREY),
    "resample": lambda: (
        partial(
            torchtv.resample,
            noisy(SplineSampling(PLACES, (64, 64), "reflect")(GREY), 0.02),
            PLACES,
            (64, 64),
        ),
        GREY,
    ),
    "combine": lambda: (
        partial(torchtv.combine, noisy(GREY.expand(3, 64, 64), 0.1), motion="none"),
        GREY,
    ),
    "dejpeg": lambda: (partial(torchtv.dejpeg, jpeg(COLOUR)), COLOUR),
    "k-space": lambda: (k_space(), COMPLEX),
    "ct": lambda: (
        partial(
            torchtv.ct.reconstruct, noisy(Radon(ANGLES, (64, 64))(ROUND), 0.1), ANGLES, center=32
        ),
        ROUND,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_it_beats_total_variation_and_its_settings_repeat_it(name):
    task, truth = CASES[name]()
    result, info = task(return_info=True, **LEARNED)
    assert rmse(result, truth) < 0.98 * rmse(task(), truth)
    if name in ("white", "photons", "complex", "unknown", "inpaint", "zoom", "ct"):
        assert rmse(task(**info.settings), result) < 1e-3


@pytest.mark.parametrize("name", ["denoise", "deblur", "demosaic", "zoom"])
def test_every_keyword_goes_with_it_or_is_refused_by_name(name, monkeypatch):
    monkeypatch.setattr(Settings, "limit", 1)
    task = call(name, scene("blocks", pairs.SIDE, 3, 0)[None])
    values = pairs.values_of(name, task)
    del values["regularizer"]
    calls = [{keyword: own[0]} | LEARNED for keyword, own in values.items()]
    if name == "deblur":
        calls += [{k: value} | LEARNED for k in ("weight", "noise") for value in values[k][1:]]
    assert [(own, found) for own in calls if (found := pairs.fault(task, own))] == []


@pytest.mark.parametrize("name", ["denoise", "deblur", "inpaint"])
@settings(max_examples=2)
@given(st.permutations(KINDS), st.sampled_from([3, 1]), st.sampled_from([1e-6, 4095.0]))
def test_it_follows_the_scale_and_ignores_the_batch(name, kinds, channels, factor):
    images = torch.stack([scene(kind, 20, channels, 0) for kind in kinds[:2]])
    keywords = LEARNED | {"tol": 0, "max_iter": 8}
    together, info = call(name, images)(return_info=True, **keywords)
    repeated = call(name, images)(**keywords | info.settings)
    alone = call(name, factor * images[1:])(**keywords)[0] / factor
    for result in (together, repeated):
        assert rmse(result[1], alone) < 2e-3 * (alone.max() - alone.min())


def test_pure_noise_gives_no_structure():
    result = denoise(noisy(torch.full((128, 128), 0.5), 0.1))
    assert result.std() < 0.008 and (result - 0.5).abs().max() < 0.04


def test_a_faint_star_and_a_faint_lesion_are_kept():
    distances = [(simulate.grid((96, 96)) - at).norm(dim=-1) for at in (24, 64)]
    star, lesion = 0.3 * (-distances[0].square() / 4.5).exp(), 0.1 * (distances[1] < 7)
    result = denoise(noisy((0.3 + star + lesion).expand(4, 1, -1, -1), 0.1)).mean(0) - 0.3
    for feature in (star, lesion):
        assert 0.55 < (result * feature).sum() / feature.square().sum() < 1.3


def test_strength_and_the_weight_smooth_more():
    data = noisy(GREY, 0.08)
    for task in (partial(denoise, data), partial(torchtv.deblur, data, DISK, **LEARNED)):
        roughness = [task(strength=s).diff().abs().mean() for s in (0.3, 1, 3)]
        assert roughness == sorted(roughness, reverse=True)
    torch.testing.assert_close(denoise(data, 0.0), data)


def test_a_missing_sample_changes_the_result_near_itself_only():
    data, known = noisy(GREY, 0.05), torch.ones(64, 64)
    known[5, 5] = 0
    results = [denoise(data.where(known > 0, held), confidence=known) for held in (0.0, 1e6)]
    assert torch.equal(*results) and (results[0] - GREY)[5, 5].abs() < 0.15
    assert rmse(results[0][32:], denoise(data)[32:]) < 1e-3


def test_exact_samples_and_bounds_are_kept():
    holes = torch.rand(64, 64) < 0.5
    assert torch.equal(torchtv.inpaint(GREY, holes, **LEARNED)[~holes], GREY[~holes])
    for task in (denoise, partial(torchtv.deblur, psf=DISK, **LEARNED)):
        result = task(noisy(GREY, 0.05), bounds=(0.3, 0.6))
        assert (result.min(), result.max()) == pytest.approx((0.3, 0.6))


@pytest.mark.parametrize("name", ["denoise", "deblur"])
def test_tiles_and_dask_give_the_whole_images_result(name):
    truth = torch.tensor(data.camera()[100:132, 100:400] / 255).float()
    task = denoise if name == "denoise" else partial(torchtv.deblur, psf=PSF, **LEARNED)
    image = noisy(truth if name == "denoise" else Blur(PSF, "reflect")(truth), 0.02)
    tiled = task(da.from_array(image.numpy()), tile=160).compute()
    assert psnr(torch.from_numpy(tiled), task(image)) > 55


def test_windows_give_the_whole_images_result(monkeypatch):
    image, level = (
        noisy(COLOUR.tile(3)[:, :24], 0.1),
        torch.linspace(0.05, 0.15, 192).expand(24, -1),
    )
    whole = denoise(image, level)
    monkeypatch.setattr(whole_images, "_WINDOW", 64)
    assert 65 < psnr(denoise(image, level), whole) < torch.inf


@pytest.mark.parametrize(
    ("pattern", "top", "left"), [("GRBG", 0, 1), ("GBRG", 1, 0), ("BGGR", 1, 1)]
)
def test_every_bayer_phase_gives_one_result_and_keeps_its_samples(pattern, top, left):
    mosaic = Mosaic("RGGB")(COLOUR)[0]
    whole = torchtv.demosaic(mosaic, "RGGB", **LEARNED)[:, top:, left:]
    cropped = torchtv.demosaic(own := mosaic[top:, left:], pattern, **LEARNED)
    assert psnr(*(x[:, 16:-16, 16:-16] for x in (whole, cropped))) > 55
    assert torch.equal(Mosaic(pattern)(cropped)[0], own)


def test_a_bayer_mosaic_follows_scale_and_offset_in_windows_too(monkeypatch):
    mosaic = Mosaic("GRBG")(COLOUR.tile(3)[:, :24])[0]
    whole = torchtv.demosaic(mosaic, "GRBG", mu=1.0, **LEARNED)
    monkeypatch.setattr(whole_images, "_WINDOW", 64)
    counts = torchtv.demosaic(4095 * mosaic + 200, "GRBG", mu=1.0, **LEARNED)
    assert psnr((counts - 200) / 4095, whole) > 65


@pytest.mark.parametrize("size", [(2, 2), (3, 7), (16, 16)])
def test_a_flat_colour_stays_flat(size):
    flat = torch.tensor([0.8, 0.5, 0.4])[:, None, None].expand(3, *size)
    result = torchtv.demosaic(Mosaic("GRBG")(flat)[0], "GRBG", **LEARNED)
    torch.testing.assert_close(result, flat, atol=1e-4, rtol=0)


def test_dyes_leave_no_trace_in_one_another(tmp_path, cli):
    for name, other in (("a", GREY), ("b", GREY.flip(0))):
        torch.manual_seed(0)
        dyes = noisy(torch.stack([GREY, other, 0.5 * other]), 0.05).numpy()
        tifffile.imwrite(
            f"{name}.ome.tif", dyes, photometric="minisblack", metadata={"axes": "CYX"}
        )
        assert cli(f"denoise {name}.ome.tif -o {name}2.ome.tif --regularizer learned").status == 0
    first, second = (tifffile.imread(f"{name}2.ome.tif")[0] for name in "ab")
    np.testing.assert_allclose(first, second, atol=1e-5)
    assert psnr(torch.from_numpy(first), GREY) > 28


@pytest.mark.parametrize(
    "task",
    [
        lambda y, w, k: torchtv.denoise(y, w, tol=0, max_iter=4, **LEARNED),
        lambda y, w, k: torchtv.deblur(y, k, w / 20, tol=0, max_iter=4, **LEARNED),
        lambda y, w, k: torchtv.demosaic(y, "GRBG", mu=20 * w, tol=0, max_iter=4, **LEARNED),
    ],
    ids=["denoise", "deblur", "demosaic"],
)
def test_gradients_are_those_of_finite_differences(task):
    given = noisy(GREY[20:32, 20:32], 0.05), torch.tensor(0.05), torch.rand(3, 3) + 0.5
    leaves = [value.double().requires_grad_() for value in given]
    assert torch.autograd.gradcheck(task, leaves, eps=1e-8, rtol=1e-2, fast_mode=True)


@pytest.mark.parametrize(
    ("task", "reason"),
    [
        (partial(torchtv.denoise, GREY[0], ndim=1), "not signals"),
        (partial(torchtv.denoise, GREY[:16, :16], radius=0.5), "no bound"),
        (partial(torchtv.denoise, GREY[:16, :16], "bregman"), "no bound"),
        (lambda **own: torchtv.decompose(GREY[:16, :16], "l1", **own)[0], "no cartoon"),
    ],
)
def test_outside_what_it_knows_it_says_so_and_gives_total_variation(task, reason):
    with pytest.warns(DataWarning, match=reason):
        assert torch.equal(task(**LEARNED), task())


def test_a_model_cannot_hold_it():
    with pytest.raises(ValueError, match="only a task"):
        models.denoising(GREY[None, None], 0.1, **LEARNED)


def test_any_denoiser_improves_on_total_variation_by_the_same_iteration():
    prior, levels = Prior.shipped().requires_grad_(False), []

    def net(x, sigma):
        levels.append(float(sigma))
        return prior(x, sigma)

    task, truth = deblurring("reflect")
    assert rmse(task(regularizer=torchtv.Denoiser(net), max_iter=8), truth) < 0.97 * rmse(
        task(), truth
    )
    assert len(levels) == 8 and levels == sorted(levels, reverse=True)


def test_in_denoising_any_denoiser_is_applied_once_at_the_noises_level():
    data, shrink = noisy(GREY, 0.05), torchtv.Denoiser(lambda x, sigma: (1 - sigma) * x)
    torch.testing.assert_close(torchtv.denoise(data, regularizer=shrink, sigma=0.05), 0.95 * data)


def test_the_data_step_solves_its_equations_under_maps():
    data, z, start, confidence, stiffness = torch.rand(5, 1, 1, 6, 6, dtype=torch.float64) + 0.1
    fit = models.deblurring(data, PSF, 0.0, boundary="zero", confidence=confidence).fit
    matrix = fit.operator(torch.eye(36).double().reshape(36, 1, 6, 6)).flatten(1).T
    matrix, target = confidence.reshape(36, 1) * matrix, (confidence * data).flatten()
    normal = matrix.T @ matrix + stiffness.flatten().diag()
    expected = torch.linalg.solve(normal, matrix.T @ target + (stiffness * z).flatten())
    torch.testing.assert_close(
        FitProx(fit, z, 40)(z, stiffness, start).flatten(), expected, atol=1e-5, rtol=0
    )


def test_real_noise_is_removed_better_than_by_total_variation(shared_data):
    def gain(noisy, clean):
        noisy, clean = (torchtv.io.read(f).data[:, 176:336, 176:336] for f in (noisy, clean))
        return float(psnr(denoise(noisy), clean) - psnr(torchtv.denoise(noisy), clean))

    folder = shared_data / "microscope-noise"
    frames = sorted((folder / "noisy").glob("[CT]*"))[::4]
    assert np.mean([gain(f, folder / "reference" / f"{f.stem[:-1]}1.png") for f in frames]) > 0.3
    photos = sorted((shared_data / "camera-noise").glob("*_real.*"))[::5]
    assert np.mean([gain(f, f.with_name(f.name.replace("_real", "_mean"))) for f in photos]) > 0
