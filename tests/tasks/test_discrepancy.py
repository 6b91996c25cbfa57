import cvxpy as cp
import numpy as np
import pytest
import torch

import torchtv
from tests import oracle
from tests.oracle import picture, rms
from torchtv import Local, simulate
from torchtv.operators import Blur, FourierSampling, Linear, SplineSampling

SIZE = (8, 9)
PSF = np.array([[1.0, 2, 0], [1, 9, 1], [0, 3, 1]])
LABELS = np.add.outer(np.arange(8) // 4 * 10, np.arange(9) // 5) - 3
pytestmark = pytest.mark.filterwarnings("error::torchtv.ConvergenceWarning")


def region_means(values, labels):
    return labels.flatten().bincount(values.flatten()) / labels.flatten().bincount()


@pytest.mark.parametrize(
    ("noise", "solver"), [("gaussian", "admm"), ("gaussian", "uzawa"), ("laplace", None)]
)
def test_local_constraints_and_their_multipliers_match_cvxpy(noise, solver):
    image = picture(size=SIZE)
    options = {"sigma": 0.08, "noise": noise, "solver": solver, "tol": 1e-4, "return_info": True}
    got, info = torchtv.deblur(image, PSF, Local(LABELS), boundary="reflect", **options)

    u, y = oracle.unknown(1, SIZE), image.flatten().numpy()
    z = oracle.blur_matrix(PSF, SIZE, "reflect")[0] @ u[0]
    level = 0.08**2 / 2 if noise == "gaussian" else 0.08 / 2**0.5
    regions = [np.flatnonzero(LABELS.ravel() == label) for label in np.unique(LABELS)]
    bounds = [oracle.distance(z[own], y[own], noise) <= level * len(own) for own in regions]
    variation = oracle.regulariser(u, SIZE, "tv", 1.0)
    cp.Problem(cp.Minimize(variation), bounds).solve(solver=cp.CLARABEL)
    best, u.value = variation.value, got.reshape(1, -1).numpy()
    assert variation.value == pytest.approx(best, rel=1e-3)
    expected = np.ravel([bound.dual_value for bound in bounds])
    np.testing.assert_allclose(info.multipliers[0], expected, rtol=0.02, atol=1e-2)


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
@pytest.mark.parametrize("psf", [np.ones((1, 1)), PSF, None])
def test_the_reported_weight_gives_the_same_result(noise, psf):
    image = picture(size=(20, 24), noise=0.06).abs()
    options = {"noise": noise} | ({"sigma": 0.06} if noise == "gaussian" else {"gain": 0.01})

    def restore(weight):
        inputs = (torchtv.denoise, image) if psf is None else (torchtv.deblur, image, psf)
        return inputs[0](*inputs[1:], weight, return_info=True, tol=3e-4, **options)

    got, info = restore("discrepancy")
    assert rms(got, restore(info.weight)[0]) < 1e-3 < rms(got, restore(1.3 * info.weight)[0])


@pytest.mark.parametrize("basis", ["spline", "fourier"])
def test_each_region_of_irregular_samples_is_within_its_bound(basis):
    shape, sigma = (32, 32), 0.02
    positions = simulate.grid(shape) + simulate.coloured_noise(shape, 0.5, seed=0)
    sampler = (SplineSampling if basis == "spline" else FourierSampling)(positions, shape)
    values = sampler(picture(size=shape, noise=0).float()) + sigma * torch.randn(1, *shape)
    options = {"sigma": sigma, "basis": basis, "boundary": "periodic", "return_info": True}
    got, info = torchtv.resample(values, positions, shape, Local(min_size=60), **options)
    rows, columns = ((positions + 0.5).floor().long() % 32).unbind(-1)
    ratios = (
        region_means((sampler(got) - values).square(), info.regions[0, rows, columns]) / sigma**2
    )
    assert len(ratios) > 1
    assert 0.98 < ratios.max() < 1.02


@pytest.mark.parametrize("weight", ["discrepancy", "local", "bregman"])
def test_every_task_takes_the_rules(weight):
    clean = picture(3, (16, 16), noise=0).float()
    noisy = clean + 0.05 * torch.randn_like(clean)
    holes = torch.rand(16, 16) < 0.3
    mosaic = torchtv.operators.Mosaic("RGGB")(noisy)[0]
    double = Linear(lambda x: 2 * x, lambda y: 2 * y)
    options = {"sigma": 0.05, "tol": 4e-3}
    assert rms(torchtv.inpaint(noisy, holes, weight, **options), clean) < 0.04
    assert rms(torchtv.demosaic(mosaic, "RGGB", weight, **options), clean) < 0.045
    assert rms(torchtv.restore(2 * noisy, double, weight, sigma=0.1, tol=4e-3), clean) < 0.03
    zoomed = torchtv.zoom(noisy[:1], 2, weight, **options)
    assert rms(torch.nn.functional.avg_pool2d(zoomed, 2), clean[:1]) < 0.04


@pytest.mark.parametrize("weight", ["discrepancy", Local(min_size=30), "bregman"])
def test_an_image_is_the_same_alone_and_on_any_scale(weight):
    first, second = (picture(size=(16, 16), seed=seed).float() for seed in (0, 1))
    batch = torch.stack([first * 1e-6, second * 100, torch.full_like(first, 0.5)])
    got = torchtv.denoise(batch, weight)
    assert rms(got[0] * 1e6, torchtv.denoise(first, weight)) < 2e-3
    assert rms(got[1] / 100, torchtv.denoise(second, weight)) < 2e-3
    torch.testing.assert_close(got[2], batch[2])


@pytest.mark.parametrize("weight", ["discrepancy", "local", "bregman", "dual-norm", "hierarchical"])
def test_no_noise_keeps_the_image_and_much_noise_flattens_it(weight):
    image = picture(size=SIZE)
    assert rms(torchtv.denoise(image, weight, sigma=0), image) < 1e-3
    assert torchtv.denoise(image, weight, sigma=1).std() < 5e-3
    assert torchtv.deblur(image, PSF, weight, sigma=1).std() < 5e-3
    assert torchtv.deblur(torch.zeros(5, 5), PSF, weight).abs().max() < 1e-6


@pytest.mark.parametrize("photons", [0.3, 3, 300])
def test_the_poisson_level_is_that_of_the_true_image(photons):
    clean = picture(size=(128, 128), noise=0)
    clean[:, :40] = 0
    image = torch.poisson(clean * photons) / photons
    options = {"noise": "poisson", "gain": 1 / photons, "tol": 0, "max_iter": 0}
    info = torchtv.denoise(image, "discrepancy", return_info=True, **options)[1]
    true = (clean - image + torch.xlogy(image, image) - torch.xlogy(image, clean)).sum()
    assert info.radius.item() == pytest.approx(true.item(), rel=0.2 if photons < 1 else 0.03)


def test_uniform_noise_means_the_ball_at_its_bound():
    clean = picture(size=(48, 48), noise=0)
    image = clean + 0.1 * (2 * torch.rand_like(clean) - 1)
    got, info = torchtv.denoise(image, noise="uniform", return_info=True)
    assert info.weight is None
    assert (got - image).abs().max().item() == pytest.approx(0.1, rel=0.1)
    assert rms(got, clean) < rms(image, clean) / 2
    with pytest.raises(ValueError, match="constrained form"):
        torchtv.denoise(image, "bregman", noise="uniform")


def test_a_level_out_of_reach_warns_and_ends():
    blur = Blur(torchtv.psf.gaussian(2.0), "periodic")
    image = blur(picture(size=(24, 24), noise=0)) + 0.05 * torch.randn(1, 24, 24)
    options = {"sigma": 0.03, "boundary": "periodic", "tol": 1e-2, "return_info": True}
    with pytest.warns(torchtv.ConvergenceWarning, match="raise sigma"):
        _, info = torchtv.deblur(image, blur.psf, "discrepancy", **options)
    assert not info.converged.any()


def test_the_chosen_weight_is_a_constant_of_the_gradient():
    image, probe = picture(size=SIZE).requires_grad_(), torch.randn(1, *SIZE, dtype=torch.float64)
    got, info = torchtv.denoise(image, "discrepancy", sigma=0.08, tol=1e-4, return_info=True)
    fixed = torchtv.denoise(image, info.weight, tol=1e-4)
    ours, expected = (torch.autograd.grad(result, image, probe)[0] for result in (got, fixed))
    assert rms(ours, expected) < 0.01 * expected.std()


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (Local(np.zeros((3, 3), int)), "labels of shape"),
        (Local(LABELS / 7), "whole numbers"),
        (Local(np.full(SIZE, np.nan)), "NaN"),
        (Local(min_size=0), "min_size"),
    ],
)
def test_bad_regions_are_refused(weight, message):
    with pytest.raises(ValueError, match=message):
        torchtv.denoise(picture(size=SIZE), weight)


def test_uzawa_needs_a_constraint():
    with pytest.raises(ValueError, match=r"needs a constraint.*chambolle-pock"):
        torchtv.denoise(picture(size=SIZE), 0.1, solver="uzawa")
