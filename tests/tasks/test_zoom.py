import cvxpy as cp
import numpy as np
import pytest
import torch

from tests import oracle
from tests.scenes import pixels, scene
from torchtv import psf, zoom
from torchtv.metrics import rmse

SHAPE = (26, 29)
IMAGE = scene(pixels(SHAPE))


def test_without_noise_it_is_weisss_least_tv_with_the_given_frequencies():
    image = oracle.picture(size=(5, 7))[0].numpy()

    def analysis(side, factor):
        at = (np.arange(factor * side) + 0.5) / factor - 0.5
        return np.exp(-2j * np.pi * np.fft.fftfreq(side)[:, None] * at) / factor

    fine, coarse = (np.kron(analysis(5, factor), analysis(7, factor)) for factor in (2, 1))
    u, known = cp.Variable((1, 140)), coarse @ image.ravel()
    variation = oracle.regulariser(u, (10, 14), "tv", 1.0)
    parts = [part(fine) @ u[0] == part(known) for part in (np.real, np.imag)]
    least = cp.Problem(cp.Minimize(variation), parts).solve()
    result = zoom(image, 2, sigma=0, boundary="periodic", tol=1e-4)
    np.testing.assert_allclose(fine @ result.ravel(), known, atol=1e-9)
    u.value = result.reshape(1, -1)
    assert variation.value == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize(
    ("factor", "keywords"),
    [(1, {}), (2, {}), (3, {"sigma": 0, "tol": 5e-3}), (1.5, {}), (2, {"window": None})],
    ids=str,
)
def test_pixels_land_where_they_should_up_to_the_border(factor, keywords):
    assert rmse(zoom(IMAGE, factor, **keywords), scene(pixels(SHAPE, factor))) < 8e-3


@pytest.mark.parametrize("window", [None, "ideal"])
def test_a_sensors_blur_is_undone(window):
    truth = scene(pixels(SHAPE, 2))
    spread = 3 * (pixels((1, 1), 8).reshape(-1, 1, 1, 2))
    blurred = scene(pixels(SHAPE) + spread).mean(0)
    sharp = zoom(blurred, 2, psf=psf.sensor(6), window=window, sigma=1e-3)
    assert rmse(sharp, truth) < 0.7 * rmse(zoom(blurred, 2, sigma=1e-3), truth)


def test_noise_is_estimated_and_removed():
    result = zoom(IMAGE + 0.05 * torch.randn(SHAPE), 2)
    assert rmse(result, scene(pixels(SHAPE, 2))) < 0.03


def test_containers_are_kept_and_constants_too():
    result = zoom(np.full((5, 6, 3), 51, np.uint8), 2)
    np.testing.assert_allclose(
        result, np.full((10, 12, 3), 0.2, np.float32), atol=1e-5, strict=True
    )
    torch.testing.assert_close(zoom(torch.ones(1, 1), 3), torch.ones(3, 3))
    assert zoom(torch.ones(0, 1, 4, 5), 2).shape == (0, 1, 8, 10)


@pytest.mark.parametrize(
    ("factor", "text"), [(0.5, "factor"), ("2", "factor"), (np.nan, "factor"), (5000, "limit")]
)
def test_a_bad_factor_is_named(factor, text):
    with pytest.raises((ValueError, TypeError), match=text):
        zoom(IMAGE, factor)
