import math

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchtv
from tests import oracle
from tests.oracle import distance, minimise, picture, regulariser, rms, unknown
from torchtv import models
from torchtv.operators import Linear, Mosaic
from torchtv.solvers import resolve_solver

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
TIGHT = {"tol": 2e-6, "max_iter": 200_000}
PSF = np.array([[0.0, 1, 2, 0], [1, 9, 3, 1], [0, 2, 1, 0]])
FIRST_ORDER = ["tv", "channelwise", "anisotropic", "lumachroma", "h1", "huber"]


def by_name(name):
    return torchtv.Huber(0.05) if name == "huber" else name


def objective_reached(problem, tol=1e-5):
    solution = resolve_solver(None, problem)(problem, tol=tol, max_iter=100_000)
    return problem.objective(solution.x).item()


@pytest.mark.parametrize("name", FIRST_ORDER)
@pytest.mark.parametrize(
    ("size", "spacing"),
    [((30,), None), ((9, 11), None), ((7, 8), (1, 2)), ((4, 5, 6), (2.5, 1, 1))],
)
def test_denoise(name, size, spacing):
    y, u = picture(3, size), unknown(3, size)
    minimise(distance(u, y) + regulariser(u, size, name, 0.1, spacing=spacing))
    result = torchtv.denoise(
        y, 0.1, regularizer=by_name(name), ndim=len(size), spacing=spacing, **TIGHT
    )
    assert rms(result, u.value) < 1e-5


@pytest.mark.parametrize(
    ("name", "size"), [("nuclear", (5, 6)), ("nuclear", (3, 3, 3)), ("tgv", (7, 8))]
)
def test_denoise_with_higher_regularisers(name, size):
    y, u = picture(3, size), unknown(3, size)
    best = minimise(distance(u, y) + regulariser(u, size, name, 0.1))
    problem = models.denoising(y[None], 0.1, regularizer=name)
    assert objective_reached(problem) == pytest.approx(best, rel=1e-4)


def test_rounded_lumachroma_and_its_gradient():
    y, u, weight = picture(3), unknown(3, (10, 12)), torch.tensor(0.2).double().requires_grad_()
    minimise(
        distance(u, y) + regulariser(u, (10, 12), "rounded lumachroma", 0.2, mu=0.7, delta=0.1)
    )

    def solved(weight):
        return torchtv.denoise(y, weight, regularizer=torchtv.LumaChroma(0.7, delta=0.1), **TIGHT)

    assert rms(solved(0.2), u.value) < 1e-5
    solved(weight).square().sum().backward()
    slope = (solved(0.2001).square().sum() - solved(0.1999).square().sum()) / 2e-4
    assert float(weight.grad) == pytest.approx(float(slope), rel=0.01)


@pytest.mark.parametrize("luminance", [None, [0.3, 0.6, 0.1]])
def test_denoise_with_mu_a_weight_map_and_bounds(luminance):
    y, u, weight = picture(3), unknown(3, (10, 12)), 0.2 * torch.rand(10, 12).double()
    penalty = regulariser(u, (10, 12), "lumachroma", weight, mu=2.0, luminance=luminance)
    minimise(distance(u, y) + penalty, [u >= 0.3, u <= 0.6])
    regularizer = torchtv.LumaChroma(2.0, luminance)
    result = torchtv.denoise(y, weight, regularizer=regularizer, bounds=(0.3, 0.6), **TIGHT)
    assert rms(result, u.value) < 1e-5


@pytest.mark.parametrize("boundary", ["unknown", *oracle.MODES])
def test_deblur(boundary):
    y = picture(noise=0.02)
    matrix, size = oracle.blur_matrix(PSF, y.shape[1:], boundary)
    u = unknown(1, size)
    minimise(distance(u @ matrix.T, y) + regulariser(u, size, "tv", 0.01))
    expected = u.value.reshape(size)[1:-1, 1:-2] if boundary == "unknown" else u.value
    assert rms(torchtv.deblur(y, PSF, 0.01, boundary=boundary, **TIGHT), expected) < 1e-4


@pytest.mark.parametrize("name", [*FIRST_ORDER, "nuclear", "tgv"])
def test_deblur_in_colour_within_bounds(name):
    y = picture(3, (5, 6), 0.02)
    matrix, size = oracle.blur_matrix(PSF, (5, 6), "unknown")
    u = unknown(3, size)
    best = minimise(distance(u @ matrix.T, y) + regulariser(u, size, name, 0.01), [u <= 0.7])
    problem = models.deblurring(y[None], PSF, 0.01, regularizer=by_name(name), bounds=(None, 0.7))
    assert objective_reached(problem) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("blurred", [False, True])
@pytest.mark.parametrize("noise", ["gaussian", "laplace", "poisson"])
def test_data_terms_with_confidence(noise, blurred):
    y, size = picture().clamp_min(0), (10, 12)
    confidence = 2 * torch.rand(1, *size).double()
    confidence[0, 2, 3:6] = 0
    u = unknown(1, size)
    z = u @ oracle.blur_matrix(PSF, size, "periodic")[0].T if blurred else u
    objective = distance(z, y, noise, confidence) + regulariser(u, size, "tv", 0.2)
    exact = [z[0, 17] == y.flatten()[17].item()]
    best = minimise(objective, exact + [u >= 0] * (noise == "poisson"))
    confidence.view(-1)[17] = math.inf
    model = {"noise": noise, "confidence": confidence}
    if blurred:
        problem = models.deblurring(y[None], PSF, 0.2, boundary="periodic", **model)
    else:
        problem = models.denoising(y[None], 0.2, **model)
    assert objective_reached(problem) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("exact", [False, True])
def test_inpaint(exact):
    y, mask = picture(3), torch.rand(10, 12) < 0.4
    u, known = unknown(3, (10, 12)), (~mask).expand(3, -1, -1).double().numpy()
    fit, penalty = distance(u, y, confidence=known), regulariser(u, (10, 12), "lumachroma", 0.05)
    kept = [cp.multiply(known.reshape(3, -1), u - y.flatten(1).numpy()) == 0]
    best = minimise(penalty, kept) if exact else minimise(fit + penalty)
    problem = models.inpainting(y[None], mask, 0.05, confidence=math.inf if exact else None)
    assert objective_reached(problem, 1e-6) == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("pattern", ["GRBG", "xtrans", "panchromatic"])
@pytest.mark.parametrize("blurred", [False, True])
def test_demosaic(pattern, blurred):
    size, psfs = (7, 9), np.stack([PSF, PSF**2, PSF[::-1]])
    mosaic, u = picture(1, size, 0.02), unknown(3, size)
    filters = Mosaic(pattern).filters(mosaic).flatten(1).numpy()
    planes = [
        oracle.blur_matrix(psfs[c], size, "reflect")[0] @ u[c] if blurred else u[c]
        for c in range(3)
    ]
    seen = sum(cp.multiply(filters[c], planes[c]) for c in range(3))
    best = minimise(distance(seen, mosaic) + regulariser(u, size, "lumachroma", 0.02))
    blur = {"psf": psfs, "boundary": "reflect"} if blurred else {}
    problem = models.demosaicing(mosaic[None], pattern, 0.02, **blur)
    assert objective_reached(problem, 1e-5) == pytest.approx(best, rel=2e-5)


def test_restore_with_a_dense_matrix():
    size, matrix = (8, 9), 3 * torch.randn(90, 72).double()
    y, u = matrix @ picture(1, size).flatten(), unknown(1, size)
    minimise(distance(u @ matrix.T.numpy(), y) + regulariser(u, size, "tv", 20.0))
    operator = Linear(lambda x: matrix @ x.flatten(), lambda y: (y @ matrix).reshape(size))
    result = torchtv.restore(y, operator, 20.0, **TIGHT)
    assert result.shape == size
    assert rms(result, u.value) < 1e-5
