"""Each solver's first steps against its paper's formulas, written again with dense matrices."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import cg

from tests import oracle
from tests.oracle import picture, rms
from torchtv import models, solvers
from torchtv.solvers.on_primal import smoothed_tv
from torchtv.solvers.parts.linear_solve import conjugate_gradients

SIZE, WEIGHT, BETA, RADIUS = (5, 6), 0.1, 0.05, 0.3
PSF = np.array([[0.0, 1, 0], [1, 5, 2], [0, 2, 1]])
IMAGE = picture(1, SIZE)[None]
Y, N = IMAGE.flatten().numpy(), math.prod(SIZE)
K = np.vstack([d.toarray() for d in oracle.differences(SIZE)])
A = oracle.blur_matrix(PSF, SIZE, "periodic")[0]


def lengths(z):
    return np.tile(np.hypot(z[:N], z[N:]), 2)


def on_unit_balls(p):
    return p / np.maximum(1, lengths(p))


def on_ball(u):
    return Y + (u - Y) * min(1, RADIUS / np.linalg.norm(u - Y))


def huber_gradient(u):
    return K.T @ on_unit_balls(K @ u / BETA)


def after(steps, solver, problem=None, **model):
    problem = problem or models.denoising(IMAGE, WEIGHT, **model)
    return solver(problem, tol=0, max_iter=steps).result


def nesterov(start, gradient, project, lipschitz, steps):
    x, summed = start, 0
    for k in range(steps):
        eta = gradient(x)
        y = project(x - eta / lipschitz)
        summed = summed + (k + 1) / 2 * eta
        x = 2 / (k + 3) * project(start - summed / lipschitz) + (k + 1) / (k + 3) * y
    return y


def test_chambolle_and_bermudez_moreno():
    p = q = np.zeros(2 * N)
    for _ in range(6):
        g = K @ (Y / WEIGHT - K.T @ p)
        p = (p + g / 8) / (1 + lengths(g) / 8)
        q = on_unit_balls(q + K @ (Y / WEIGHT - K.T @ q) / 4)
    assert rms(after(6, solvers.Chambolle()), Y - WEIGHT * K.T @ p) < 1e-12
    assert rms(after(6, solvers.BermudezMoreno(0.25)), Y - WEIGHT * K.T @ q) < 1e-12


def test_nesterov_on_the_primal_and_on_the_dual():
    u = nesterov(Y, huber_gradient, on_ball, 8 / BETA, 9)
    assert rms(after(9, solvers.Nesterov(BETA), radius=RADIUS), u) < 1e-9
    p = nesterov(0 * K @ Y, lambda p: K @ (K.T @ p - Y / WEIGHT), on_unit_balls, 8, 9)
    assert rms(after(9, solvers.DualNesterov()), Y - WEIGHT * K.T @ p) < 1e-12


def test_projected_gradient_and_subgradient():
    u, v, least = Y, Y, 1.0
    for _ in range(9):
        u = on_ball(u - 1.9 * BETA / 8 * huber_gradient(u))
        eta = K.T @ (K @ v / np.maximum(lengths(K @ v), 1e-300))
        v = on_ball(v - (lengths(K @ v).sum() / 2 - least) / (eta @ eta) * eta)
    assert rms(after(9, solvers.ProjectedGradient(BETA), radius=RADIUS), u) < 1e-9
    assert rms(after(9, solvers.Subgradient(WEIGHT * least), radius=RADIUS), v) < 1e-9


def test_fista_and_forward_backward():
    def descend(u):
        centre = torch.from_numpy(u - A.T @ (A @ u - Y)).reshape(IMAGE.shape)
        prox = solvers.ChambollePock()(models.denoising(centre, 0.01), tol=1e-9)
        return prox.result.flatten().numpy()

    plain, fast, ahead, t = Y, Y, Y, 1
    for _ in range(4):
        plain, new, following = descend(plain), descend(ahead), (1 + math.sqrt(1 + 4 * t * t)) / 2
        fast, ahead, t = new, new + (t - 1) / following * (new - fast), following
    problem = models.deblurring(IMAGE, PSF, 0.01, boundary="periodic")
    assert rms(after(4, solvers.ForwardBackward(100), problem), plain) < 1e-6
    assert rms(after(4, solvers.FISTA(100), problem), fast) < 1e-6


def test_an_implicit_euler_step_is_the_prox_of_the_whole_objective():
    u = oracle.unknown(1, SIZE)
    whole = oracle.distance(u @ A.T, Y) + oracle.regulariser(u, SIZE, "tv", 0.01)
    oracle.minimise(2 * whole + oracle.distance(u, Y))
    problem = models.deblurring(IMAGE, PSF, 0.01, boundary="periodic")
    assert rms(after(1, solvers.ImplicitEuler(2.0, inner_steps=300), problem), u.value) < 1e-4


def smoothed(u):
    """The gradient of the smoothed objective, the normals and the lengths."""
    s = np.hypot(lengths(K @ u), BETA)
    return u - Y + WEIGHT * K.T @ (K @ u / s), K @ u / s, s


def outer(p, q):
    """p qᵀ at each pixel."""
    return np.block([[np.diag(a * b) for b in q.reshape(2, N)] for a in p.reshape(2, N)])


@pytest.fixture
def exact_solves(monkeypatch):
    monkeypatch.setattr(smoothed_tv, "_LINEAR_RTOL", 1e-12)


def test_second_order_directions(exact_solves):
    def direction(u, tilt):
        gradient, _, s = smoothed(u)
        diffusion = (np.eye(2 * N) - tilt) / s[:, None]
        return -np.linalg.solve(np.eye(N) + WEIGHT * K.T @ diffusion @ K, gradient)

    _, n, s = smoothed(Y)
    lagged = Y + direction(Y, 0)
    assert rms(after(1, solvers.LaggedDiffusivity(BETA)), lagged) < 1e-9
    newton = direction(Y, outer(n, n))
    assert min(rms(after(1, solvers.Newton(BETA)), Y + newton / 2**k) for k in range(4)) < 1e-9

    p = 0.5 * (K @ lagged / s)
    assert lengths(p).max() < 0.99
    n = smoothed(lagged)[1]
    expected = lagged + direction(lagged, (outer(p, n) + outer(n, p)) / 2)
    assert rms(after(2, solvers.ChanGolubMulet(BETA, dual_factor=0.5)), expected) < 1e-9


@pytest.mark.parametrize(
    ("solver", "steps"),
    [
        (solvers.Newton, 8),
        (solvers.ChanGolubMulet, 8),
        (solvers.LaggedDiffusivity, 60),
        (solvers.GradientDescent, 150),
    ],
)
def test_a_fixed_smoothing_gives_the_smoothed_minimiser(solver, steps, exact_solves):
    assert np.abs(smoothed(after(steps, solver(BETA)).flatten().numpy())[0]).max() < 1e-9


@pytest.mark.parametrize("decay", [None, "function", "tensor"])
def test_conjugate_gradient_follows_scipy(decay):
    omega = 2 * np.pi * np.hypot(*np.meshgrid(*map(np.fft.fftfreq, SIZE), indexing="ij"))
    weights = (1 + omega) ** -2.0
    weigh = oracle.matrix_of(lambda e: np.fft.ifft2(weights * np.fft.fft2(e)).real, SIZE)
    expected, _ = cg(A.T @ A, A.T @ Y, Y, rtol=0, maxiter=5, M=weigh if decay else None)
    choices = {"function": lambda w: (1 + w) ** -2, "tensor": torch.from_numpy(weights)}
    problem = models.deblurring(IMAGE, PSF, 0.0, boundary="periodic")
    assert rms(after(5, solvers.ConjugateGradient(choices.get(decay)), problem), expected) < 1e-10


def test_conjugate_gradient_inpaints_harmonically():
    missing = (torch.rand(SIZE) < 0.5).flatten().numpy()
    laplacian, expected = K.T @ K, Y.copy()
    known_pull = laplacian[missing][:, ~missing] @ Y[~missing]
    expected[missing] = np.linalg.solve(laplacian[missing][:, missing], -known_pull)
    problem = models.inpainting(IMAGE, missing.reshape(SIZE), confidence=math.inf, regularizer="h1")
    assert rms(after(40, solvers.ConjugateGradient(), problem), expected) < 1e-10


def test_conjugate_gradient_rests_once_a_singular_system_is_solved():
    problem = models.deblurring(IMAGE.float(), PSF, 0.0)
    solved, later = (after(steps, solvers.ConjugateGradient(), problem) for steps in (60, 400))
    assert rms(solved, later) < 1e-5


@given(st.integers(1, 6), st.integers(0, 99))
def test_linear_solves_of_a_batch(size, seed):
    rng = np.random.default_rng(seed)
    roots = torch.from_numpy(rng.standard_normal((3, size, size)))
    matrices, targets = roots @ roots.mT + torch.eye(size), torch.randn(3, size, 1).double()
    targets[1] = 0
    x = conjugate_gradients(lambda v: matrices @ v, targets, steps=20, rtol=1e-12).x
    assert rms(x, torch.linalg.solve(matrices, targets)) < 1e-10


@pytest.mark.parametrize(
    ("make", "argument"),
    [
        (lambda: solvers.Chambolle(tau=-1), "tau"),
        (lambda: solvers.Newton(smoothing=0), "smoothing"),
        (lambda: solvers.FISTA(inner_steps=0), "inner_steps"),
        (lambda: solvers.ConjugateGradient(torch.ones(2, 2)), "preconditioner"),
        (lambda: solvers.ConjugateGradient(lambda w: -w), "preconditioner"),
    ],
)
def test_bad_options_are_named(make, argument):
    with pytest.raises(ValueError, match=argument):
        after(1, make(), regularizer="h1")
