import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchtv.functionals import KullbackLeiblerBall, L1Ball, L2Ball, LInfBall

BALLS = [L1Ball, L2Ball, LInfBall, KullbackLeiblerBall]
STEP = torch.ones(())


def sample(seed=0, shape=(2, 1, 4, 6)):
    rng = np.random.default_rng(seed)
    target = rng.poisson(2, shape) / 2
    confidence = np.exp(rng.standard_normal(shape))
    confidence[..., 0, 0], confidence[..., 0, 1] = 0, np.inf
    return map(torch.from_numpy, (target + rng.standard_normal(shape), target, confidence))


def size(kind, u, target, confidence):
    if kind is KullbackLeiblerBall:
        return confidence @ cp.kl_div(target, u)
    return cp.norm(
        cp.multiply(confidence, u - target), {L1Ball: 1, L2Ball: 2, LInfBall: "inf"}[kind]
    )


@pytest.mark.parametrize("kind", BALLS)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("regions", [1, 3])
def test_projection_matches_cvxpy(kind, weighted, regions):
    z, target, confidence = sample()
    labels = torch.arange(6).remainder(regions).expand(1, 1, 4, 6)
    radius = torch.tensor([[0.3, 1.0, 40.0], [1.5, 0.05, 0.7]], dtype=z.dtype)[:, :regions]
    ball = kind(
        target,
        confidence if weighted else None,
        radius=radius,
        labels=labels if regions > 1 else None,
    )
    for image, got in enumerate(ball.prox(z, STEP)):
        point, y, c = (v[image].flatten().numpy() for v in (z, target, confidence))
        c, u = c if weighted else np.ones(24), cp.Variable(24)
        constraints = [u[i] == y[i] for i in np.flatnonzero(np.isinf(c))]
        constraints += [u >= 0] * (kind is KullbackLeiblerBall)
        for region in range(regions):
            own = np.flatnonzero((labels.flatten().numpy() == region) & (c > 0) & (c < np.inf))
            constraints.append(size(kind, u[own], y[own], c[own]) <= radius[image, region].item())
        cp.Problem(cp.Minimize(cp.sum_squares(u - point)), constraints).solve(solver=cp.CLARABEL)
        np.testing.assert_allclose(got.flatten(), u.value, atol=5e-4)


@pytest.mark.parametrize(("kind", "order"), [(L1Ball, 1), (LInfBall, "inf")])
def test_projection_of_a_field(kind, order):
    z = torch.randn(1, 1, 2, 3, 4, dtype=torch.float64)
    got = kind(torch.zeros_like(z), radius=z.new_tensor(1.2), over=(2,)).prox(z, STEP)
    g = cp.Variable((2, 12))
    inside = cp.norm(cp.norm(g, 2, axis=0), order) <= 1.2
    cp.Problem(cp.Minimize(cp.sum_squares(g - z.reshape(2, 12).numpy())), [inside]).solve()
    np.testing.assert_allclose(got.reshape(2, 12), g.value, atol=5e-4)


@pytest.mark.parametrize("kind", BALLS)
@given(seed=st.integers(0, 999), share=st.floats(1e-3, 0.99), power=st.integers(-7, 7))
def test_an_outside_point_lands_on_the_surface_in_single_precision(kind, seed, share, power):
    z, target, confidence = (v.float() for v in sample(seed, (2, 1, 16, 16)))
    z, target, confidence = z * 10.0**power, target * 10.0**power, confidence**2
    radius = share * kind(target, confidence, radius=torch.ones(2)).size(z.abs())
    ball = kind(target, confidence, radius=radius)
    outside = ball.size(z) > radius
    torch.testing.assert_close(
        ball.size(ball.prox(z, STEP))[outside], radius[outside], rtol=2e-3, atol=0
    )


@pytest.mark.parametrize("kind", BALLS)
def test_a_radius_of_zero_keeps_every_sample_that_counts(kind):
    z, target, confidence = sample()
    got = kind(target, confidence, radius=z.new_tensor([0, 1e9])).prox(z.abs(), STEP)
    torch.testing.assert_close(got[0], torch.where(confidence > 0, target, z.abs())[0])
    torch.testing.assert_close(got[1], torch.where(confidence.isinf(), target, z.abs())[1])


@pytest.mark.parametrize("kind", BALLS)
def test_derivatives_of_two_orders(kind):
    z, target, confidence = sample(shape=(2, 1, 2, 3))
    inputs = z, target + 0.1, torch.ones_like(z), z.new_tensor([0.4, 90.0])

    def project(z, target, factor, radius):
        scaled = torch.where(
            confidence.isinf(), torch.inf, confidence.nan_to_num(posinf=0) * factor
        )
        return kind(target, scaled, radius=radius).prox(z, STEP)

    inputs = [v.requires_grad_() for v in inputs]
    assert torch.autograd.gradcheck(project, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(project, inputs, fast_mode=True)


@pytest.mark.parametrize("kind", BALLS)
def test_no_value_is_read(kind):
    z, target, confidence = (v.to("meta") for v in sample())
    labels = torch.zeros(1, 1, 4, 6, dtype=torch.int64, device="meta")
    ball = kind(target, confidence, radius=z.new_ones(2, 3), labels=labels)
    with torch.no_grad():
        assert ball.conjugate_prox(z, z.new_ones(())).shape == z.shape
