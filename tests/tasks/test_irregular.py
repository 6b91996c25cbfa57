import numpy as np
import pytest
import torch

import torchtv
from tests.operators.checks import dense
from tests.scenes import pixels, scene, shaken
from torchtv.metrics import rmse
from torchtv.operators import Blur, FourierSampling, SplineSampling
from torchtv.tasks.irregular import act, tikhonov_splines, tv_implicit_euler, tv_splines

SHAPE = (28, 30)
POSITIONS = shaken(SHAPE)
TRUTH = (scene(pixels(SHAPE)) - 0.3) * torch.hann_window(28)[:, None] * torch.hann_window(30)
SAMPLERS = {"fourier": FourierSampling, "spline": SplineSampling}


def samples(basis="spline", sigma=0.01):
    return SAMPLERS[basis](POSITIONS, SHAPE)(TRUTH) + sigma * torch.randn(SHAPE)


@pytest.mark.parametrize("basis", SAMPLERS)
@pytest.mark.parametrize("decay", [0, 2])
def test_act_deconvolves_to_the_least_squares_solution(basis, decay):
    positions, values = 5 * torch.rand(80, 2).double(), torch.randn(80).double()
    kernel = torch.tensor([[0.1, 0.8, 0.1]])
    matrix = dense(SAMPLERS[basis](positions, (4, 5)) @ Blur(kernel), torch.ones(4, 5).double())
    settings = {"basis": basis, "decay": decay, "voronoi": False, "tol": 0, "max_iter": 60}
    result = act(values, positions, (4, 5), psf=kernel, **settings)
    np.testing.assert_allclose(result.flatten(), np.linalg.lstsq(matrix, values)[0], atol=1e-4)


@pytest.mark.parametrize("basis", SAMPLERS)
def test_act_stops_at_the_first_step_within_the_noise(basis):
    values, keywords = samples(basis), {"basis": basis, "decay": 2, "voronoi": False}
    result, info = act(values, POSITIONS, SHAPE, sigma=0.01, return_info=True, **keywords)
    earlier = act(values, POSITIONS, SHAPE, tol=0, max_iter=int(info.iterations) - 1, **keywords)
    last, before = (rmse(SAMPLERS[basis](POSITIONS, SHAPE)(u), values) for u in (result, earlier))
    assert last <= 0.01 < before


def test_spectral_decay_steadies_act():
    values = samples("fourier")
    plain, weighted = (act(values, POSITIONS, SHAPE, sigma=0.01, decay=r) for r in (0, 2))
    assert rmse(weighted, TRUTH) < 0.7 * rmse(plain, TRUTH)


@pytest.mark.parametrize("decay", [0, 2])
def test_implicit_euler_reaches_the_minimiser(decay):
    problem = samples("fourier"), POSITIONS, SHAPE, 0.005
    expected = torchtv.resample(*problem, basis="fourier", boundary="periodic", tol=3e-4)
    assert rmse(tv_implicit_euler(*problem, decay=decay, tol=3e-3), expected) < 2e-3


@pytest.mark.parametrize("method", [tv_splines, tikhonov_splines])
@pytest.mark.parametrize("scale", [1, 255])
def test_the_update_makes_the_residual_as_large_as_the_noise(method, scale):
    values = scale * samples()
    result = method(values, POSITIONS, SHAPE, sigma=scale * 0.01)
    residual = rmse(SplineSampling(POSITIONS, SHAPE)(result), values)
    assert float(residual) == pytest.approx(scale * 0.01, rel=0.015)
    assert rmse(result / scale, TRUTH) < 0.008
