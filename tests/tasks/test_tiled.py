import dask.array as da
import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import torchtv
from torchtv import Tiles
from torchtv.large import plan
from torchtv.operators import Mosaic

TOL = 1e-3
PSF = np.outer([1, 3, 2, 1], [1, 2, 4, 2, 1]) / 70


def noisy(image, sigma=0.05):
    return (image + sigma * np.random.default_rng(0).normal(size=image.shape)).astype(np.float32)


def grey(height=70, width=200):
    return data.camera()[120 : 120 + height, 150 : 150 + width] / 255


def colour():
    return data.astronaut()[80:131, 120:321] / 255


def assert_agree(tiled, whole, image):
    tiled, whole = np.asarray(tiled), np.asarray(whole)
    assert (tiled.shape, tiled.dtype) == (whole.shape, whole.dtype)
    assert np.sqrt(np.mean(np.abs(tiled - whole) ** 2)) < TOL * np.ptp(np.abs(image))


@pytest.mark.parametrize(
    "keywords",
    [
        {"weight": 0.05},
        {"weight": 0.05, "regularizer": "huber"},
        {"weight": 0.04, "regularizer": "tgv"},
        {"weight": 4.0, "regularizer": "h1"},
        {"weight": 0.6, "noise": "laplace"},
        {"weight": 0.1, "noise": "poisson"},
        {"weight": np.linspace(0, 0.08, 200)[None]},
        {"weight": 0.05, "confidence": np.linspace(1, 2, 70)[:, None], "bounds": (0.1, 0.8)},
    ],
)
def test_denoising_agrees_with_the_whole(keywords):
    image = noisy(grey()).clip(0)
    whole = torchtv.denoise(image, **keywords)
    assert_agree(torchtv.denoise(image, tile=70, **keywords), whole, image)


def test_it_is_the_overlap_that_hides_the_seam():
    image = noisy(grey())
    exact = torchtv.denoise(image, 0.08, tol=1e-4)

    def seam_error(tile):
        return np.abs(torchtv.denoise(image, 0.08, tile=tile) - exact)[:, 99:101].mean()

    assert seam_error(100) < TOL < 5 * TOL < seam_error(Tiles(100, overlap=0))


@pytest.mark.parametrize("boundary", ["unknown", "periodic", "reflect", "zero"])
def test_deblurring_keeps_the_boundary_rule_to_the_images_own_edges(boundary):
    mode = {"periodic": "wrap", "zero": "constant"}.get(boundary, "reflect")
    image = noisy(ndimage.convolve(grey(40), PSF, mode=mode), 0.01)
    whole = torchtv.deblur(image, PSF, 0.002, boundary=boundary)
    assert_agree(torchtv.deblur(image, PSF, 0.002, boundary=boundary, tile=64), whole, image)


@pytest.mark.parametrize("container", [np.asarray, lambda array: da.from_array(array, 45)])
def test_a_hole_wider_than_a_tile_is_filled_from_its_whole_rim(container):
    image = np.zeros((48, 240), np.float32)
    image[:, 120:] = 1
    image[16:32] = 0.5
    damaged, mask = image.copy(), np.zeros(image.shape, bool)
    mask[10:38, 30:42] = True
    damaged[mask] = 99
    damaged[10:38, 186:198] = np.nan
    filled = torchtv.inpaint(container(damaged), container(mask), tile=Tiles(38))
    assert_agree(filled, torchtv.inpaint(damaged, mask), image)


@pytest.mark.parametrize(("pattern", "tile"), [("GRBG", 51), ("xtrans", 64)])
def test_the_mosaics_phase_is_kept(pattern, tile):
    mosaic = Mosaic(pattern)(torch.tensor(colour()).float().movedim(-1, 0))[0].numpy()
    whole = torchtv.demosaic(mosaic, pattern)
    assert_agree(torchtv.demosaic(mosaic, pattern, tile=tile), whole, mosaic)
    assert_agree(torchtv.demosaic(da.from_array(mosaic, 33), pattern, tile=tile), whole, mosaic)


def test_one_weight_and_sigma_serve_each_image_of_a_batch():
    images = torch.tensor(np.stack([noisy(grey()), 100 * noisy(grey(), 0.02)]))[:, None]
    whole, expected = torchtv.denoise(images, return_info=True)
    tiled, info = torchtv.denoise(images, tile=70, return_info=True)
    torch.testing.assert_close(info.weight, expected.weight, rtol=1e-2, atol=0)
    torch.testing.assert_close(info.sigma, expected.sigma, rtol=1e-3, atol=0)
    assert info.converged.tolist() == [True, True]
    for parts in zip(tiled, whole, images.numpy(), strict=True):
        assert_agree(*parts)


def test_each_image_takes_its_own_weight_and_psf():
    images = torch.tensor(noisy(grey(30, 120), 0.01)).expand(2, 1, -1, -1)
    psfs, weights = np.stack([PSF, PSF[::-1]])[:, None], [0.003, 0.006]
    whole = torchtv.deblur(images, psfs, weights)
    assert_agree(torchtv.deblur(images, psfs, weights, tile=60), whole, images.numpy())


def test_tol_is_a_share_of_the_whole_images_range():
    image = noisy(np.zeros((40, 240)), 0.01)
    image[:, 230:] += 50
    steps = []
    torchtv.denoise(image, 0.05, tile=Tiles(120, 8), callback=lambda state: steps.append(1))
    alone = torchtv.denoise(image[:, :128], 0.05, return_info=True)[1]
    assert len(steps) < alone.iterations


def test_signals_volumes_and_complex_images():
    signal, volume = noisy(grey().ravel()[:900]), noisy(grey(64, 100).reshape(8, 8, 100))
    for image, ndim in ((signal, 1), (volume, 3), (noisy(grey(20)) * 1j + 0.3, 2)):
        whole = torchtv.denoise(image, 0.03, ndim=ndim)
        assert_agree(torchtv.denoise(image, 0.03, ndim=ndim, tile=50), whole, image)


def test_gradients_pass_through_tiles(device):
    def gradients(**keywords):
        image = torch.tensor(noisy(grey(16, 120)), device=device).double().requires_grad_()
        weight = image.new_tensor(0.02).requires_grad_()
        result = torchtv.denoise(image, weight, tol=0, max_iter=10, **keywords)
        return torch.autograd.grad(result.square().sum(), (image, weight))

    for tiled, whole in zip(gradients(tile=60), gradients(), strict=True):
        assert (tiled - whole).norm() < 0.02 * whole.norm()


@pytest.mark.parametrize(
    ("arrange", "keywords"),
    [
        (lambda image: (image * 255).astype(np.uint8), {}),
        (lambda image: image.transpose(2, 0, 1), {}),
        (lambda image: image.transpose(0, 2, 1).astype(np.float16), {"channel_axis": 1}),
        (lambda image: np.stack([image, 1 - image]), {}),
        (lambda image: image[..., 0], {"weight": np.linspace(0, 0.02, 201)}),
    ],
)
def test_dask_arrays_keep_their_layout(arrange, keywords):
    image, keywords = arrange(colour()), {"weight": 0.02} | keywords
    lazy = torchtv.denoise(da.from_array(image, 40), tile=101, **keywords)
    whole = torchtv.denoise(image, **keywords)
    assert isinstance(lazy, da.Array)
    assert (lazy.shape, lazy.dtype) == (whole.shape, whole.dtype)
    assert_agree(lazy.compute().astype(float), whole.astype(float), colour())


def test_a_vast_dask_array_is_read_only_where_it_is_sampled_or_asked_for(monkeypatch):
    monkeypatch.setattr(plan, "MOST_SAMPLE", 1000)
    read = set()

    def block(block_id=None):
        read.add(block_id)
        return 0.1 * np.random.default_rng(block_id).standard_normal((256, 256), np.float32)

    image = da.map_blocks(block, chunks=((256,) * 40,) * 2, meta=np.empty((0, 0), np.float32))
    result, info = torchtv.denoise(image, 0.05, tile=256, return_info=True)
    assert len(read) <= 256
    assert isinstance(info.converged, da.Array)
    read.clear()
    assert result[5200:5210, 5200:5210].compute().std() < 0.05
    assert len(read) == 9


def test_the_weight_from_a_sample_is_nearly_as_good_as_the_wholes(monkeypatch):
    monkeypatch.setattr(plan, "MOST_SAMPLE", 1000)
    clean = data.camera() / 255
    image = noisy(np.tile(clean, 5))
    whole = torchtv.denoise(image, return_info=True, tol=0, max_iter=0)[1]
    sampled = torchtv.denoise(da.from_array(image, 512), return_info=True)[1]
    assert float(sampled.sigma) == pytest.approx(0.05, rel=0.05)
    errors = [np.std(torchtv.denoise(noisy(clean), i.weight) - clean) for i in (sampled, whole)]
    assert errors[0] < 1.03 * errors[1]


def test_constant_images_and_empty_batches():
    assert (torchtv.denoise(np.full((20, 90), 3.0), tile=32) == 3).all()
    assert torchtv.denoise(torch.zeros(0, 1, 20, 90), tile=32).shape == (0, 1, 20, 90)


def test_an_overlap_past_the_cap_is_refused_with_its_cause():
    image, hole = noisy(np.zeros((8, 2000))), np.arange(2000) > 1500
    with pytest.raises(ValueError, match=r"large a weight.*the cap is 512"):
        torchtv.denoise(image, 50.0, tile=256)
    with pytest.raises(ValueError, match=r"wide a hole.*the cap is 512"):
        torchtv.inpaint(image, hole, tile=256)
    with pytest.raises(ValueError, match=r"wide a psf.*the cap is 512"):
        torchtv.deblur(image, np.ones((1, 401)), 0.001, tile=256)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"weight": "discrepancy"}, "whole image at once"),
        ({"radius": 1.0}, "whole image at once"),
        ({"weight": -1.0}, "weight must be at least 0"),
        ({"weight": np.ones((3, 3))}, "weight of shape"),
        ({"sigma": [0.1, 0.2]}, "sigma is given for 2 images"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_computed(keywords, message):
    with pytest.raises(ValueError, match=message):
        torchtv.denoise(da.ones((20, 90)), tile=32, **keywords)
