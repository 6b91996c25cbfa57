import copy

import cvxpy as cp
import deepinv
import numpy as np
import pytest
import torch
from skimage import data, transform

import torchtv
from tests import oracle
from torchtv import interop
from torchtv.metrics import psnr, rmse
from torchtv.operators import Blur, Mosaic


def photograph():
    return torch.tensor(data.camera()[100:148, 200:248] / 255).float()[None, None]


def phantom(side):
    return torch.tensor(transform.resize(data.shepp_logan_phantom(), (side, side))).float()[
        None, None
    ]


def test_deepinv_reaches_our_minimiser_with_our_operator_and_prior():
    kernel = torchtv.psf.gaussian(0.8)
    noise = deepinv.physics.GaussianNoise(0.02)
    physics = interop.to_deepinv(Blur(kernel, "reflect"), noise_model=noise)
    y = physics(photograph())
    model = deepinv.optim.optim_builder(
        "FISTA",
        prior=interop.TVPrior(tol=1e-4),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 1.0, "lambda": 0.005, "a": 3},
        max_iter=100,
    )
    x, metrics = model(y, physics, compute_metrics=True)
    assert metrics["cost"][0][-1] < metrics["cost"][0][0]
    assert rmse(x, torchtv.deblur(y, kernel, 0.005, boundary="reflect", tol=1e-4)) < 1e-3
    assert psnr(x, photograph()) > psnr(y, photograph())


def test_plug_and_play_demosaicking():
    image = torch.tensor(data.astronaut()[80:112, 200:232] / 255).float().movedim(-1, 0)[None]
    physics = interop.to_deepinv(Mosaic("RGGB"))
    model = deepinv.optim.optim_builder(
        "HQS",
        prior=deepinv.optim.PnP(interop.TVDenoiser(factor=1.0)),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 50.0, "g_param": np.geomspace(0.3, 0.005, 20).tolist()},
        max_iter=20,
    )
    assert psnr(model(physics(image), physics), image) > 28


def test_restore_takes_tomography_and_finds_the_true_minimiser():
    side, weight = 12, 0.003
    physics = deepinv.physics.Tomography(8, side, normalize=True)
    y = physics.A(phantom(side))
    y = y + 0.01 * torch.randn_like(y)
    basis = torch.eye(side**2).reshape(-1, 1, side, side)
    matrix = physics.A(basis).flatten(1).T.double().numpy()
    u, step = cp.Variable((side, side)), np.diff(np.eye(side), axis=0, append=np.eye(side)[-1:])
    slopes = cp.vstack([cp.vec(step @ u, order="C"), cp.vec(u @ step.T, order="C")])
    fit = cp.sum_squares(matrix @ cp.vec(u, order="C") - y.flatten().numpy()) / 2
    cp.Problem(cp.Minimize(fit + weight * cp.sum(cp.norm(slopes, axis=0)))).solve()
    result = torchtv.restore(y, physics, weight, tol=1e-4)
    assert result.shape == (1, 1, side, side)
    assert rmse(result[0, 0], torch.tensor(u.value).float()) < 3e-4


def test_a_physics_keeps_its_operator_and_its_parameters():
    operator = Blur(torch.nn.Parameter(torch.rand(3, 3)))
    physics = interop.to_deepinv(operator)
    assert interop.from_deepinv(physics) is operator
    physics.A(photograph()).sum().backward()
    assert next(physics.parameters()).grad == pytest.approx(float(photograph().sum()), rel=1e-4)
    twin = copy.deepcopy(physics).double()
    assert twin.adjointness_test(photograph().double()) < 1e-10
    assert operator.psf.dtype == torch.float32


def test_nonlinear_physics_is_refused():
    with pytest.raises(TypeError, match="linear deepinv physics, not Haze"):
        torchtv.restore(photograph(), deepinv.physics.Haze())


def test_the_priors_value():
    images = torch.rand(2, 1, 9, 4)
    torch.testing.assert_close(interop.TVPrior()(images), deepinv.optim.TVPrior()(images))
    image = oracle.picture(noise=0.01)
    least = oracle.minimise(oracle.regulariser(image.flatten(1).numpy(), (10, 12), "tgv", 1.0))
    assert interop.TVPrior(regularizer="tgv")(image[None]) == pytest.approx(least, rel=0.01)


def test_the_denoiser_is_denoise_and_has_gradients():
    noisy, sigma = photograph() + 0.1 * torch.randn(2, 1, 48, 48), torch.full((2, 1, 1, 1), 0.1)
    assert torch.equal(interop.TVDenoiser()(noisy, sigma), torchtv.denoise(noisy, sigma=0.1))
    denoiser = interop.TVDenoiser(torch.nn.Parameter(torch.tensor(0.2)))
    (denoiser(noisy, sigma) - photograph()).square().sum().backward()
    assert next(denoiser.parameters()).grad < 0  # so small a factor leaves noise


def test_restore_takes_stacked_physics():
    clean, masks = photograph()[..., :16, :16], torch.rand(2, 1, 16, 16) < 0.6
    parts = [deepinv.physics.Inpainting((1, 16, 16), mask=mask.float()) for mask in masks]
    physics = deepinv.physics.stack(*parts)
    result = torchtv.restore(physics(clean), physics, 0.01, tol=1e-4)
    expected = torchtv.denoise(clean, 0.01, confidence=masks.sum(0).sqrt(), tol=1e-4)
    assert rmse(result, expected) < 1e-3


def test_one_of_its_networks_learns_as_a_prior():
    clean, kernel = photograph()[..., :24, :24], torchtv.psf.gaussian(1.0, 5)
    blurred = Blur(kernel, "reflect")(clean) + 0.03 * torch.randn_like(clean)
    net = deepinv.models.DnCNN(1, 1, depth=3, nf=8, pretrained=None)
    options = {"regularizer": torchtv.Denoiser(net), "tol": 0, "max_iter": 4}
    optimiser, scores = torch.optim.Adam(net.parameters(), 3e-3), []
    for _ in range(80):
        scores.append(psnr(torchtv.deblur(blurred, kernel, 1e-3, **options), clean).sum())
        optimiser.zero_grad()
        (-scores[-1]).backward()
        optimiser.step()
    assert scores[-1] > max(scores[0], psnr(blurred, clean)) + 1
