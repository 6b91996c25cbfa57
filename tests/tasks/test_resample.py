import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.interpolate import griddata
from scipy.spatial import KDTree

import torchtv
from tests import oracle
from tests.scenes import pixels, scene, shaken
from torchtv import psf, resample
from torchtv.metrics import psnr, rmse
from torchtv.models.voronoi import voronoi_areas
from torchtv.operators import NUFFT

SHAPE = (30, 33)
POSITIONS = shaken(SHAPE)
TRUTH = scene(pixels(SHAPE))


def noisy(*leading, sigma=0.02):
    return scene(POSITIONS) + sigma * torch.randn(*leading, *SHAPE)


@pytest.mark.parametrize("blurred", [False, True])
def test_equals_cvxpy(blurred):
    size, rng = (7, 8), np.random.default_rng(0)
    positions, values = rng.uniform(-2, 9, (90, 2)), rng.random(90)
    kernel = np.array([[1, 4, 0], [2, 8, 1]]) / 16 if blurred else None
    matrix = oracle.matrix_of(
        lambda e: ndimage.map_coordinates(e, positions.T, mode="grid-wrap"), size
    )
    matrix = matrix @ oracle.blur_matrix(kernel, size, "periodic")[0] if blurred else matrix
    laplacian = oracle.matrix_of(lambda e: ndimage.laplace(e, mode="wrap"), size)
    u, bending = cp.Variable((1, 56)), 0.01 * blurred
    cost = cp.sum_squares(matrix @ u[0] - values) + bending * cp.sum_squares(laplacian @ u[0])
    cp.Problem(cp.Minimize(cost / 2 + oracle.regulariser(u, size, "tv", 0.03))).solve()
    keywords = {"psf": kernel, "bending": bending, "boundary": "periodic", "tol": 1e-5}
    result = resample(values, positions, size, 0.03, **keywords)
    np.testing.assert_allclose(result, u.value.reshape(size), atol=3e-4)


@pytest.mark.parametrize(
    "keywords",
    [{}, {"basis": "fourier"}, {"voronoi": True}, {"zoom": 2}, {"zoom": 1.5, "window": "prolate"}],
    ids=str,
)
def test_restores_a_scene_that_is_not_periodic(keywords):
    result = resample(noisy(sigma=0.01), POSITIONS, SHAPE, **keywords)
    assert rmse(result, scene(pixels(SHAPE, keywords.get("zoom", 1)))) < 0.015


def test_the_reported_choices_repeat_the_result():
    values = noisy()
    result, info = resample(values, POSITIONS, SHAPE, return_info=True)
    assert float(info.sigma) == pytest.approx(0.02, rel=0.15)
    assert torch.equal(
        resample(values, POSITIONS, SHAPE, info.weight, bending=info.bending), result
    )


@pytest.mark.parametrize("basis", ["spline", "fourier"])
def test_a_transfer_function_is_undone(basis):
    steps = torch.linspace(-2.4, 2.4, 25)[:, None, None, None] * torch.tensor([1.0, 0.0])
    values = scene(POSITIONS + steps).mean(0)
    keywords = {"basis": basis, "sigma": 1e-3, "tol": 0, "max_iter": 500}
    result = resample(values, POSITIONS, SHAPE, psf=psf.drift((5, 0)), **keywords)
    inner = slice(3, -3), slice(3, -3)
    assert rmse(result[inner], TRUTH[inner]) < rmse(values, scene(POSITIONS)) / 2


@pytest.mark.parametrize("scale", [255.0, 1e-6])
def test_the_scale_does_not_matter(scale):
    values = noisy()
    result, scaled = (resample(c * values, POSITIONS, SHAPE) / c for c in (1, scale))
    torch.testing.assert_close(scaled, result, atol=1e-3, rtol=0)


def test_images_of_a_batch_are_solved_apart():
    positions = torch.stack([POSITIONS, shaken(SHAPE, seed=1) + torch.tensor([4.0, 0.0])])
    values = (scene(positions) + 0.02 * torch.randn(2, *SHAPE)) * torch.tensor([[[1]], [[100]]])
    together = resample(values, positions, SHAPE, per_image=True, tol=3e-4)
    for result, *own in zip(together, values, positions, strict=True):
        assert rmse(result, resample(*own, SHAPE, tol=3e-4)) < 1e-3 * result.max()


def test_any_container_and_layout_of_colour():
    values, points = noisy(3).flatten(1), POSITIONS.reshape(-1, 2)
    trust = torch.rand(values.shape) + 0.5
    expected = resample(values, points, SHAPE, 0.01, confidence=trust)
    odd = np.asfortranarray(points.numpy().astype(">f8"))
    last = resample(values.T.numpy(), odd, SHAPE, 0.01, confidence=trust.T.numpy())
    np.testing.assert_allclose(last, expected.movedim(0, -1), atol=1e-5)
    assert resample(values[None].half(), points.tolist(), SHAPE, 0.01).dtype == torch.float16
    assert resample(values[None][:0], points, SHAPE).shape == (0, 3, *SHAPE)
    assert resample(values[:0], points[None][:0], SHAPE, per_image=True).shape == (0, *SHAPE)


def test_complex_samples():
    result = resample((1 + 1j) * scene(POSITIONS), POSITIONS, SHAPE)
    assert rmse(result, (1 + 1j) * TRUTH) < 0.01


@pytest.mark.parametrize("count", [1, 2, 40])
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (12, 12)])
def test_a_constant_stays_constant(count, shape):
    positions = torch.rand(count, 2) * torch.tensor(shape) - 0.5
    result = resample(torch.full((count,), 0.7), positions, shape)
    torch.testing.assert_close(result, torch.full(shape, 0.7), atol=1e-3, rtol=0)


def test_duplicates_are_averaged_and_gaps_are_bridged():
    points = POSITIONS[(POSITIONS - torch.tensor([26.0, 4.0])).abs().amax(-1) > 5].repeat(4, 1)
    values = scene(points) + 0.02 * torch.randn(len(points))
    for voronoi in (False, True):
        assert rmse(resample(values, points, SHAPE, voronoi=voronoi), TRUTH) < 0.035


def test_samples_far_outside_are_ignored():
    values, points = noisy().flatten(), POSITIONS.reshape(-1, 2)
    keywords = {"shape": SHAPE, "weight": 0.01, "bending": 0.01, "tol": 2e-4}
    result = resample(torch.cat([values, 9 + values]), torch.cat([points, points + 40]), **keywords)
    assert rmse(result, resample(values, points, **keywords)) < 1e-3


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("spread", [1.0, 0.2])
def test_voronoi_areas_equal_a_count_of_nearest_points(periodic, spread):
    points = spread * torch.rand(40, 2, dtype=torch.float64) * torch.tensor([9, 11])
    tree = KDTree(points + 0.5, boxsize=(10, 12) if periodic else None)
    nearest = tree.query(pixels((10, 12), 30).reshape(-1, 2) + 0.5)[1]
    expected = np.bincount(nearest, minlength=40) / 900
    halves = voronoi_areas(points.repeat(2, 1), (10, 12), periodic)[:40]
    np.testing.assert_allclose(2 * halves, expected, atol=0.03, rtol=0.01)


@pytest.mark.parametrize(
    ("basis", "settings"),
    [("spline", {"tol": 1e-9}), ("spline", {"tol": 0, "max_iter": 5}), ("fourier", {"tol": 1e-9})],
    ids=str,
)
def test_gradients_equal_finite_differences(basis, settings):
    inputs = [torch.rand(shape, dtype=torch.float64) for shape in ((60,), (60, 2), (2, 2), ())]
    directions, probe = [torch.randn_like(t) for t in inputs], torch.randn(5, 6)

    def loss(step):
        values, points, kernel, weight = (
            t + step * d for t, d in zip(inputs, directions, strict=True)
        )
        keywords = {"psf": kernel, "basis": basis, "boundary": "periodic", "bending": 0.02}
        return (
            probe * resample(values, 6 * points, (5, 6), weight / 50, **keywords, **settings)
        ).sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    expected = float(loss(1e-6) - loss(-1e-6)) / 2e-6
    assert float(torch.autograd.grad(loss(step), step)[0]) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    "keywords",
    [{"regularizer": "tgv"}, {"noise": "laplace"}, {"weight": "discrepancy"}, {"solver": "fista"}],
    ids=str,
)
def test_the_shared_keywords_apply(keywords):
    assert rmse(resample(noisy(), POSITIONS, SHAPE, sigma=0.02, tol=3e-3, **keywords), TRUTH) < 0.02


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"positions": POSITIONS * torch.nan}, "positions contains NaN"),
        ({"values": TRUTH * torch.nan}, "values contains NaN"),
        ({"values": TRUTH[1:]}, "same samples"),
        ({"values": TRUTH[..., None].expand(-1, -1, 3)}, "channel_axis=-1"),
        ({"positions": POSITIONS.movedim(-1, 0)}, "positions must be"),
        ({"positions": POSITIONS + 100}, "no sample lies inside"),
        ({"values": torch.ones(0), "positions": torch.ones(0, 2)}, "no sample"),
        ({"shape": (10**5, 10**5)}, "limit"),
        ({"zoom": 10**4}, "limit"),
        ({"shape": (30.5, 33)}, "shape"),
        ({"zoom": 0}, "zoom"),
        ({"zoom": 1.5, "boundary": "periodic"}, "whole sides"),
        ({"basis": "cubic"}, "basis"),
        ({"boundary": "wrap"}, "boundary"),
        ({"window": "hann"}, "window"),
        ({"bending": -1}, "bending"),
        ({"psf": torch.zeros(3, 3)}, "psf"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(change, text):
    with pytest.raises((ValueError, TypeError), match=text):
        resample(**{"values": TRUTH, "positions": POSITIONS, "shape": SHAPE} | change)


def test_restore_inverts_a_nufft_with_coils():
    spokes, radii = torch.linspace(0, 3.05, 24), torch.linspace(-3.1, 3.1, 48)[:, None]
    omega = torch.stack([radii * spokes.cos(), radii * spokes.sin()]).flatten(1)
    smaps = torch.exp(-pixels(SHAPE).movedim(-1, 0) * (0.02 + 0.05j))
    A, image = NUFFT(omega, SHAPE, smaps, norm="ortho"), TRUTH[None, None] + 0j
    assert rmse(torchtv.restore(A(image), A, 1e-3), image) < 0.01


def test_a_photograph_comes_out_better_than_from_griddata(shared_data):
    image = torchtv.io.read(shared_data / "set12" / "08.png").data[0].numpy()
    positions, truth = shaken((96, 96)).numpy(), image[200:296, 200:296]
    values = ndimage.map_coordinates(image, np.moveaxis(positions + 200, -1, 0), order=5)
    values += np.random.default_rng(0).normal(0, 5 / 255, values.shape)
    theirs = griddata(positions.reshape(-1, 2), values.ravel(), pixels((96, 96)).numpy(), "cubic")
    ours, valid = resample(values, positions, (96, 96)), np.isfinite(theirs)
    assert psnr(ours[valid], truth[valid]) > psnr(theirs[valid], truth[valid]) + 1
