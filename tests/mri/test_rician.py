import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import stats

import torchtv
from tests.mri.scans import head
from torchtv.functionals import rician
from torchtv.noise.rician import rician_sigma
from torchtv.operators import Blur, Mask

PSF = torchtv.psf.gaussian(0.8)


def magnitude(image, sigma):
    return (image + sigma * torch.complex(torch.randn_like(image), torch.randn_like(image))).abs()


def test_the_mean_is_rices_and_the_term_is_its_integral():
    signal, one = torch.linspace(0, 20, 201, dtype=torch.float64), torch.ones(())
    mean = rician.mean_magnitude(signal, one)
    np.testing.assert_allclose(mean, stats.rice.mean(signal), atol=0.075)
    torch.testing.assert_close(rician.signal_of(mean, one), signal)
    target, z = 8 * torch.rand(2, 1, 1, 50, dtype=torch.float64)
    term = rician.RicianDistance(target, torch.rand_like(z), sigma=one)
    torch.testing.assert_close(torch.func.grad(lambda z: term.value(z).sum())(z), term.gradient(z))
    torch.testing.assert_close((u := term.prox(z, 0.7 * one)) + 0.7 * term.gradient(u), z)


def test_the_result_is_the_stated_minimiser():
    y, sigma = magnitude(torch.arange(30).double().div(10).floor() * 0.2, 0.1), 0.1
    knots = sigma * np.array([0, 1, 1.75, 3, 6, 16])
    means = np.append(sigma * stats.rice.mean(knots[:-1] / sigma), knots[-1])
    bends = np.diff(np.diff(means) / np.diff(knots), prepend=0, append=1)
    u = cp.Variable(30, nonneg=True)
    curved = sum(b * cp.sum_squares(cp.pos(u - at)) / 2 for b, at in zip(bends, knots, strict=True))
    cp.Problem(cp.Minimize(curved + (means[0] - y.numpy()) @ u + 0.1 * cp.tv(u))).solve()
    found = torchtv.denoise(y, 0.1, noise="rician", sigma=sigma, ndim=1, tol=1e-5)
    np.testing.assert_allclose(found, u.value, atol=5e-4)


@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.2])
@pytest.mark.parametrize("kind", ["background", "none", "masked", "interpolated"])
def test_the_level_is_found(kind, sigma):
    image = torch.zeros(96, 96)
    image[20:80, 24:70], image[40:60, 40:60] = 0.4, 0.9
    noisy = magnitude(image + 0.35 * (kind == "none"), sigma)
    if kind == "interpolated":  # as zeros around k-space leave it
        fine = torch.fft.ifft2(torch.fft.fft2(torch.randn(64, 64, dtype=torch.cfloat)), (96, 96))
        noisy = (image + sigma * fine / fine.real.std()).abs()
    noisy = noisy * (image > 0) if kind == "masked" else noisy
    assert float(rician_sigma(noisy[None, None])) == pytest.approx(sigma, rel=0.12)


@pytest.mark.parametrize(
    "task",
    [
        lambda y, **own: torchtv.denoise(y, **own),
        lambda y, **own: torchtv.denoise(y, 0.08, tile=40, tol=0.01, **own),
        lambda y, **own: torchtv.deblur(y, PSF, 0.05, tol=0.01, **own),
        lambda y, **own: torchtv.inpaint(y, torch.eye(48) > 0, **own),
        lambda y, **own: torchtv.zoom(y, 1, 0.05, tol=0.01, **own),
        lambda y, **own: torchtv.restore(y, Mask(torch.ones(48)), 0.08, sigma=0.1, **own),
    ],
    ids=["denoise", "tiles", "deblur", "inpaint", "zoom", "restore"],
)
def test_the_floor_goes_and_a_dim_part_has_its_true_level(task):
    image = torch.zeros(48, 48)
    image[:, 24:] = 0.2
    result = task(magnitude(image, 0.1), noise="rician")
    assert result.min() >= 0 and result[:, :20].mean() < 0.045  # it was 0.125
    assert float(result[:, 28:].mean()) == pytest.approx(0.2, abs=0.02)  # and this 0.227


def test_a_few_negative_samples_from_interpolation_are_taken():
    noisy = magnitude(head((64, 64)), 0.1)
    noisy[::16, ::16] = -0.1
    assert torchtv.denoise(noisy, 0.05, noise="rician", tol=0.01).min() == 0


def test_settings_scale_and_batches():
    noisy = torch.stack([magnitude(head((64, 64)), 0.1), 50 * magnitude(head((64, 64)), 0.04)])
    clean, info = torchtv.denoise(noisy[:, None], noise="rician", return_info=True)
    torch.testing.assert_close(info.sigma, torch.tensor([0.1, 2.0]), rtol=0.1, atol=0)
    again = torchtv.denoise(noisy[:, None], noise="rician", **info.settings)
    alone = 50 * torchtv.denoise(noisy[1] / 50, noise="rician")
    assert (again - clean)[0].std() < 2e-3 and (alone - clean[1]).std() < 0.1


def test_gradients_reach_the_data_the_weight_and_sigma():
    noisy = magnitude(Blur(PSF)(head((12, 12))).double(), 0.1)

    def loss(point):
        own = {"noise": "rician", "sigma": point[2], "tol": 1e-6}
        return torchtv.denoise(point[0] * noisy, point[1], **own).square().sum()

    point = torch.tensor([1.0, 0.05, 0.1], dtype=torch.float64)
    slopes = torch.stack([loss(point + h) - loss(point - h) for h in 1e-4 * torch.eye(3)]) / 2e-4
    found = torch.autograd.grad(loss(point.requires_grad_()), point)[0]
    torch.testing.assert_close(found, slopes, rtol=0.02, atol=0)


@pytest.mark.parametrize(
    "call",
    [
        lambda y, **own: torchtv.denoise(y - 1, **own),
        lambda y, **own: torchtv.denoise(y + 0j, **own),
        lambda y, **own: torchtv.denoise(y, "discrepancy", **own),
        lambda y, **own: torchtv.denoise(y, radius=1.0, **own),
        lambda y, **own: torchtv.demosaic(y, "RGGB", **own),
        lambda y, **own: torchtv.restore(y, Blur(PSF), **own),
    ],
)
def test_it_is_refused_by_name_where_it_has_no_meaning(call):
    with pytest.raises(ValueError, match="rician"):
        call(torch.rand(16, 16), noise="rician")
