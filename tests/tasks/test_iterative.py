import functools
import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchtv
from tests import oracle
from tests.oracle import picture, rms
from torchtv import Bregman, DualNorm, Hierarchical
from torchtv.metrics import psnr
from torchtv.operators import Blur

SIZE = (6, 7)
PSF = np.array([[1.0, 2, 0], [1, 9, 1], [0, 3, 1]])
pytestmark = pytest.mark.filterwarnings("error::torchtv.ConvergenceWarning")


@pytest.mark.parametrize(
    ("noise", "rule"),
    [
        ("gaussian", Bregman(0.1, 2)),
        ("poisson", Bregman(0.2, 2)),
        ("laplace", Bregman(1.1, 2)),
        ("gaussian", DualNorm(0.2, 2, length=1)),
        ("poisson", DualNorm(1.0, 2)),
    ],
)
def test_two_steps_match_cvxpy(noise, rule):
    image = picture(size=SIZE).abs()
    got = torchtv.deblur(image, PSF, rule, boundary="periodic", noise=noise, tol=1e-4)

    u, z, tilt = oracle.unknown(1, SIZE), cp.Variable(42), np.zeros(42)
    penalty = oracle.regulariser(u, SIZE, "tv", 1.0)
    if isinstance(rule, DualNorm):
        penalty = cp.square(cp.norm1(u) / (rule.length or 42**0.5) + penalty) / (2 * 42)
    for _ in range(2):
        link = z == oracle.blur_matrix(PSF, SIZE, "periodic")[0] @ u[0]
        objective = oracle.distance(z, image, noise) - tilt @ z + rule.weight * penalty
        cp.Problem(cp.Minimize(objective), [link]).solve(solver=cp.CLARABEL)
        tilt = link.dual_value
    assert rms(got, u.value) < 1e-3


@pytest.mark.parametrize("name", ["lumachroma", "anisotropic"])
def test_the_squared_norm_of_a_colour_image_matches_cvxpy(name):
    image, mu = picture(3, SIZE), {"mu": 0.6} if name == "lumachroma" else {}
    got = torchtv.denoise(image, DualNorm(0.1, 1, length=2), regularizer=name, tol=1e-4, **mu)
    u = oracle.unknown(3, SIZE)
    values = cp.sum(cp.norm(u, 2, axis=0) if mu else cp.abs(u))
    norm = values / 2 + oracle.regulariser(u, SIZE, name, 1.0, **mu)
    objective = oracle.distance(u, image) + 0.1 * cp.square(norm) / (2 * 42)
    cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
    assert rms(got, u.value) < 3e-4


@pytest.mark.parametrize("weight", ["bregman", "dual-norm"])
@pytest.mark.parametrize("noise", ["gaussian", "laplace", "poisson"])
def test_it_stops_at_the_noise_level_about_as_well_as_one_step(weight, noise):
    clean = picture(size=(32, 32), noise=0).float()
    blurred = Blur(torch.tensor(PSF / PSF.sum()), "periodic")(clean)
    image = {
        "gaussian": blurred + 0.05 * torch.randn_like(clean),
        "laplace": torch.distributions.Laplace(blurred, 0.05 / 2**0.5).sample(),
        "poisson": torch.poisson(blurred * 100) / 100,
    }[noise]
    options = {"noise": noise, "boundary": "periodic", "tol": 2e-3}
    options |= {"gain": 0.01} if noise == "poisson" else {"sigma": 0.05}
    got, info = torchtv.deblur(image, PSF, weight, return_info=True, **options)
    residuals = info.residuals[0]
    assert all(after < before for before, after in itertools.pairwise(residuals))
    assert residuals[-1] <= info.radius < residuals[-2]
    assert (
        psnr(got, clean) > psnr(torchtv.deblur(image, PSF, "discrepancy", **options), clean) - 0.8
    )


def test_each_image_stops_on_its_own():
    images = torch.stack([picture(size=(16, 16), seed=seed) for seed in (0, 1)])
    got, info = torchtv.denoise(images, Bregman([0.15, 2.0]), sigma=0.1, return_info=True)
    steps = [len(own) for own in info.residuals]
    assert steps[0] < steps[1]
    assert rms(got[0], torchtv.denoise(images[0], Bregman(0.15, steps[0]))) < 1e-3


def test_layers_restore_what_the_others_left():
    image = picture(size=(12, 12))
    got, info = torchtv.denoise(image, Hierarchical(0.4, 3), tol=1e-4, return_info=True)
    left = image
    for level, layer in enumerate(info.layers[0]):
        assert rms(layer, torchtv.denoise(left, 0.4 / 2**level, tol=1e-4)) < 3e-4
        left = left - layer
    torch.testing.assert_close(got, image - left)


@pytest.mark.parametrize(
    ("rule", "noise"), [(Bregman, "gaussian"), (Bregman, "poisson"), (DualNorm, "gaussian")]
)
def test_gradients_pass_through_every_step(rule, noise):
    image, probe = picture(size=(4, 5)).abs(), torch.randn(1, 4, 5, dtype=torch.float64)

    def loss(t):
        weight = rule((0.3 if rule is DualNorm else 0.1) + t, 2)
        return (probe * torchtv.denoise(image + t * probe, weight, noise=noise, tol=1e-6)).sum()

    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    with torch.no_grad():
        expected = (loss(t + 5e-4) - loss(t - 5e-4)) / 1e-3
    assert torch.autograd.grad(loss(t), t)[0].item() == pytest.approx(expected.item(), rel=0.02)


def test_an_iteration_that_cannot_reach_the_level_warns():
    with pytest.warns(torchtv.ConvergenceWarning, match="after 50 steps"):
        torchtv.denoise(picture(size=SIZE), Bregman(100.0), sigma=0.01, tol=1e-2)


@pytest.mark.parametrize(
    ("weight", "options", "message"),
    [
        (lambda: Bregman(steps=0), {}, "steps"),
        (lambda: Bregman(-1.0), {}, "weight"),
        (lambda: DualNorm(length=0), {}, "length"),
        (lambda: DualNorm(np.ones(SIZE)), {}, "not a map"),
        (DualNorm, {"regularizer": "tgv"}, "bregman"),
        (Hierarchical, {"bounds": (0, 1)}, "signed residuals"),
    ],
)
def test_bad_options_are_refused(weight, options, message):
    with pytest.raises(ValueError, match=message):
        torchtv.denoise(picture(size=SIZE), weight(), **options)


def test_the_a_priori_rule_takes_more_steps_under_less_noise():
    images = torch.rand(2, 1, 12, 12)
    rule = torchtv.Bregman(0.5, a_priori=0.012)
    info = torchtv.denoise(images, rule, sigma=torch.tensor([0.1, 0.07]), return_info=True)[1]
    assert [len(steps) for steps in info.residuals] == [3, 5]  # ⌈0.012 / (σ² / 2)⌉
    with pytest.raises(ValueError, match="asks for"):
        torchtv.denoise(images, rule, sigma=0.001)
    with pytest.raises(ValueError, match="place of steps"):
        torchtv.Bregman(steps=2, a_priori=1.0)


def test_inexact_steps_shift_the_data_and_are_forgotten():
    image = 0.5 + 0.2 * torch.rand(SIZE, dtype=torch.float64)

    @functools.cache
    def after(steps, inexact, shift=0.0):
        rule = torchtv.DualNorm(0.1, steps, length=1, inexact=inexact)
        return torchtv.denoise(image + shift, rule, tol=1e-4)

    assert torch.allclose(after(1, 2.0), after(1, 0.0, shift=0.1), atol=1e-3)
    first, last = ((after(k, 2.0) - after(k, 0.0)).abs().mean() for k in (1, 6))
    assert last < first / 20
