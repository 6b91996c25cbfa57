import cvxpy as cp
import numpy as np
import pytest
import torch

import torchtv
from tests import oracle

SIZE = (8, 9)
RADII = {"gaussian": 0.6, "laplace": 4.0, "uniform": 0.2, "poisson": 0.5}
PSF = np.array([[1.0, 2, 0], [1, 9, 1], [0, 3, 1]])


def residual_size(z, y, noise, confidence):
    if noise == "poisson":
        return confidence @ cp.kl_div(y, z)
    order = {"gaussian": 2, "laplace": 1, "uniform": "inf"}[noise]
    return cp.norm(cp.multiply(confidence, z - y), order)


@pytest.mark.parametrize("noise", RADII)
@pytest.mark.parametrize("blurred", [False, True])
def test_least_variation_within_a_weighted_ball(noise, blurred):
    image = oracle.picture(size=SIZE).abs()
    confidence = np.random.default_rng(0).uniform(0.5, 1.5, SIZE)
    confidence[2, 2:5], confidence[5, 5] = 0, np.inf
    options = {"noise": noise, "radius": RADII[noise], "confidence": confidence, "tol": 1e-5}
    if blurred:
        got = torchtv.deblur(image, PSF, boundary="reflect", **options)
    else:
        got = torchtv.denoise(image, **options)

    u, y, c = oracle.unknown(1, SIZE), image.flatten().numpy(), confidence.ravel()
    z = oracle.blur_matrix(PSF, SIZE, "reflect")[0] @ u[0] if blurred else u[0]
    soft, exact = np.flatnonzero((c > 0) & (c < np.inf)), np.flatnonzero(np.isinf(c))
    variation = oracle.regulariser(u, SIZE, "tv", 1.0)
    size = residual_size(z[soft], y[soft], noise, c[soft])
    positive = [u >= 0] * (noise == "poisson")
    best = oracle.minimise(variation, [size <= RADII[noise], z[exact] == y[exact], *positive])
    u.value = got.reshape(1, -1).numpy()
    assert variation.value == pytest.approx(best, rel=1e-3)
    assert size.value <= RADII[noise] * 1.001
    np.testing.assert_allclose(z.value[exact], y[exact], atol=1e-4)


@pytest.mark.parametrize("radius", [-1.0, np.nan, np.inf, [1.0, 2.0], np.ones(SIZE), 1j])
def test_a_bad_radius_is_refused(radius):
    with pytest.raises(ValueError, match="radius"):
        torchtv.denoise(oracle.picture(size=SIZE), radius=radius)


def test_gradient_by_the_radius_and_the_data():
    image, probe = oracle.picture(size=SIZE), torch.randn(1, *SIZE, dtype=torch.float64)

    def loss(t):
        return (probe * torchtv.denoise(image + t * probe / 10, radius=0.5 + t, tol=1e-7)).sum()

    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    with torch.no_grad():
        expected = (loss(t + 1e-4) - loss(t - 1e-4)) / 2e-4
    assert torch.autograd.grad(loss(t), t)[0].item() == pytest.approx(expected.item(), rel=1e-2)
