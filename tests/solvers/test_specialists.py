"""The solvers that one structure makes the default, against cvxpy or a general solver."""

import math
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import scipy.fft
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data

import torchtv
from tests import oracle
from torchtv import models, solvers
from torchtv._base.tree import tensors
from torchtv.operators import Blur, Gradient
from torchtv.operators.differences.curvature import Laplacian, ThinPlate
from torchtv.operators.differences.neumann import laplacian_filter
from torchtv.operators.linear import check_adjoint
from torchtv.solvers.parts.pyramid import Pyramid

PSF = torchtv.psf.gaussian(0.8, 5)


@given(
    length=st.integers(1, 60), weight=st.sampled_from([0, 0.05, 1, 100]), seed=st.integers(0, 99)
)
def test_the_taut_string_meets_the_conditions_of_optimality(length, weight, seed):
    rng = np.random.default_rng(seed)
    y, weights = rng.normal(size=length).round(1), weight * rng.integers(0, 3, length)
    x, info = torchtv.denoise(y, weights[None, None], ndim=1, return_info=True)
    flow, jumps = np.cumsum(x - y), np.diff(x, append=x[-1])
    assert info.iterations == 1 and abs(flow[-1]) < 1e-9 and (abs(flow) <= weights + 1e-9).all()
    assert np.allclose((flow - np.sign(jumps) * weights)[abs(jumps) > 1e-9], 0, atol=1e-9)


@pytest.mark.parametrize(
    ("taps", "length", "weight", "seed"),
    [(np.exp(-(np.arange(-9, 10) ** 2) / 18), 200, 0.1, 2), (np.hanning(45), 900, 0.4, 52)],
    ids=["short", "a jump that drifts"],
)
def test_a_blurred_signal_is_as_near_as_tol_says(taps, length, weight, seed):
    rng, (matrix, size) = (
        np.random.default_rng(seed),
        oracle.blur_matrix(taps, (length,), "unknown"),
    )
    pieces, u = rng.normal(size=4).repeat(math.ceil(size[0] / 4))[: size[0]], cp.Variable(size)
    y, margin = matrix @ pieces + 0.05 * rng.normal(size=length), len(taps) // 2
    cost = cp.sum_squares(matrix @ u - y) / 2 + weight * cp.norm1(cp.diff(u))
    cp.Problem(cp.Minimize(cost)).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    result = torchtv.deblur(y, taps, weight, ndim=1)
    assert oracle.rms(result, u.value[margin:-margin]) < 1.5e-3 * np.ptp(y)


@pytest.mark.parametrize(
    "keywords", [{"regularizer": "biharmonic"}, {"bending": 3.0, "regularizer": "tv"}]
)
def test_bending_across_holes(keywords):
    y, size = oracle.picture(), (10, 12)
    holes = torch.zeros(size, dtype=torch.bool)
    holes[:4, 3:9] = holes[7, 5] = True
    u, known = cp.Variable((1, 120)), ~holes.flatten().numpy()
    laplacian = sum(d.T @ d for d in oracle.differences(size))
    cost = keywords.get("bending", 1) * cp.sum_squares(laplacian @ u[0]) / 2
    cost += oracle.regulariser(u, size, "tv", 1.0) if "bending" in keywords else 0
    cp.Problem(cp.Minimize(cost), [u[0, known] == y.flatten().numpy()[known]]).solve("CLARABEL")
    result = torchtv.inpaint(y, holes, 1.0, confidence=math.inf, tol=1e-6, **keywords)
    assert oracle.rms(result.flatten(), u.value[0]) < 1e-5


@pytest.mark.parametrize(
    "curvature", [Laplacian(Gradient()), Laplacian(Gradient(), True), ThinPlate(Gradient())]
)
def test_curvatures_and_their_pyramids(curvature):
    x = torch.randn(2, 2, 13, 18, dtype=torch.float64)
    check_adjoint(curvature, x)
    torch.testing.assert_close(curvature.normal(x), curvature.adjoint(curvature(x)))
    pyramid = Pyramid.of(torch.rand_like(x), None, [(x.new_ones(2), curvature)])
    torch.testing.assert_close(pyramid(x), pyramid(x.clone().requires_grad_()).detach())
    assert (pyramid(x) * x.flip(2)).sum() == pytest.approx(float((x * pyramid(x.flip(2))).sum()))


def test_a_plane_costs_a_thin_plate_nothing():
    assert not ThinPlate(Gradient())(torch.arange(5.0)[:, None] + 2 * torch.arange(6.0)).any()


@pytest.mark.parametrize("size", [(7, 10), (8, 9), (1, 5)])
def test_the_fused_cosine_filter(size):
    x = torch.randn(2, 2, *size, dtype=torch.float64)
    rows, columns = (4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in size)
    spectrum = scipy.fft.dctn(x.numpy(), axes=(2, 3)) / (1 + rows[:, None] + columns)
    assert np.allclose(
        laplacian_filter(x, lambda e: 1 / (1 + e)), scipy.fft.idctn(spectrum, axes=(2, 3))
    )


def test_richardson_lucy_finds_the_minimiser_of_admm():
    stars = torch.ones(1, 1, 12, 14)
    stars[..., 3, 4], stars[..., 8, 9] = 600, 200
    counts = torch.poisson(Blur(PSF)(stars)).double()
    problem = models.deblurring(counts, PSF, 0.02, noise="poisson", boundary="periodic")
    assert type(solvers.resolve_solver(None, problem)) is solvers.RichardsonLucy
    ours, general = (
        solver(problem, tol=1e-5) for solver in (solvers.RichardsonLucy(), solvers.ADMM())
    )
    assert oracle.rms(ours.result, general.result) < 1e-4 * float(problem.scale())


def test_bright_photons_behind_a_wide_blur_converge_in_few_steps():
    scene, psf = torch.tensor(data.camera()[100:196, 200:296] + 5.0), torchtv.psf.motion(21, 30)
    counts = torch.poisson(Blur(psf, "valid")(20 * scene)).float()
    solve = partial(torchtv.deblur, counts, psf, 1e-3, noise="poisson", return_info=True)
    (result, info), (exact, _) = (
        solve(),
        solve(solver=solvers.ADMM(sigma=2e-6), tol=0, max_iter=1500),
    )
    assert info.iterations < 250
    assert oracle.rms(result, exact) < 1.5e-3 * float(counts.max() - counts.min())


IMAGE = torch.stack([oracle.picture(3, seed=seed) for seed in (0, 1)]).abs()
FUSED = {
    "complex": lambda: (solvers.ChambollePock(), models.denoising(IMAGE[:, :1] * (1 + 2j), 0.1)),
    "nuclear": lambda: (
        solvers.ChambollePock(),
        models.denoising(IMAGE, 0.1, regularizer="nuclear"),
    ),
    "by channel": lambda: (
        solvers.ChambollePock(),
        models.denoising(IMAGE, IMAGE / 5, regularizer="channelwise"),
    ),
    "tgv": lambda: (solvers.ADMM(), models.deblurring(IMAGE, PSF, 0.01, regularizer="tgv")),
    "photons": lambda: (
        solvers.RichardsonLucy(),
        models.deblurring(IMAGE, PSF, 0.05, noise="poisson"),
    ),
    "meyer": lambda: (solvers.TextureADMM(), torchtv.Meyer(0.02).problem(IMAGE)),
    "g1": lambda: (solvers.TextureADMM(), torchtv.G1().problem(IMAGE[:, :1])),
}


@pytest.mark.parametrize("name", FUSED)
def test_fused_steps_are_the_plain_ones(name):
    solver, problem = FUSED[name]()
    state = solver.init(problem)
    for _ in range(6):
        state = solver.step(problem, state)
    fused = solver(problem, tol=0, max_iter=6).state
    torch.testing.assert_close(tensors(fused), tensors(state))


@pytest.mark.parametrize("regularizer", ["tv", "h1", "huber"])
def test_an_absurd_weight_gives_the_mean(regularizer):
    result = torchtv.denoise(IMAGE[0, 0], 1e30, regularizer=regularizer)
    assert (result - IMAGE[0, 0].mean()).abs().max() < 5e-3


def test_a_psf_far_wider_than_the_image_is_refused():
    with pytest.raises(ValueError, match="check its size"):
        torchtv.deblur(torch.rand(64, 64), torchtv.psf.gaussian(300))
