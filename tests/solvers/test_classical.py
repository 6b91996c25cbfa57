"""Every classical solver against cvxpy, and the promises that they all share."""

import copy
import functools
import math
import pickle
from typing import get_args

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchtv
from tests import oracle
from tests.oracle import distance, minimise, picture, regulariser, rms, unknown
from torchtv import models
from torchtv.solvers import resolve_solver
from torchtv.solvers.registry import SOLVERS
from torchtv.typing import SolverName

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

DUAL = ["chambolle", "bermudez-moreno", "dual-nesterov"]
SPLITTING = ["forward-backward", "fista"]
PROJECTED = ["nesterov", "projected-gradient", "subgradient"]
SECOND_ORDER = ["newton", "lagged-diffusivity", "chan-golub-mulet"]
ON_TV = [*DUAL, *SPLITTING, "implicit-euler", *PROJECTED, "gradient-descent", *SECOND_ORDER]
SLOW = ["projected-gradient", "subgradient", "gradient-descent"]
ALL = [*ON_TV, "conjugate-gradient"]
SIZE, PSF = (7, 8), np.array([[0.0, 1, 0], [1, 9, 2], [0, 2, 1]])


def denoising(name, y, weight=0.05):
    """The common problem, or its quadratic twin for the solver that needs one."""
    return models.denoising(y, weight, regularizer="h1" if name == "conjugate-gradient" else None)


def solver(name):
    return resolve_solver(name, None)


@functools.cache
def case(kind, name="tv", channels=1):
    """A problem, and its minimiser by cvxpy."""
    y, u, constraints = picture(channels, SIZE), unknown(channels, SIZE), []
    model = {"regularizer": torchtv.Huber(0.05) if name == "huber" else name}
    weight, fit, z = 0.05, None, u
    if "blurred" in kind:
        z = u @ oracle.blur_matrix(PSF, SIZE, "reflect")[0].T
    if "bounded" in kind:
        model["bounds"], constraints = (0.3, 0.6), [u >= 0.3, u <= 0.6]
    if "weighted" in kind:
        model["confidence"] = 0.7 + picture(channels, SIZE, seed=1).abs()
    if "ball" in kind:
        noise, order, radius = BALLS[kind]
        model |= {"noise": noise, "radius": radius}
        fit, constraints = 0, [cp.norm(u[0] - y.flatten().numpy(), order) <= radius]
    if fit is None:
        fit = distance(z, y, confidence=model.get("confidence", 1.0))
    best = minimise(fit + regulariser(u, SIZE, name, weight), constraints)
    if "blurred" in kind:
        return models.deblurring(y[None], PSF, weight, boundary="reflect", **model), u.value, best
    return models.denoising(y[None], weight, **model), u.value, best


BALLS = {
    "l2 ball": ("gaussian", 2, 0.6),
    "l1 ball": ("laplace", 1, 2.0),
    "max ball": ("uniform", "inf", 0.05),
}


def error(solution, minimiser):
    return rms(solution.result, minimiser) / solution.problem.scale().item()


def test_every_documented_name_exists():
    assert set(SOLVERS) == set(get_args(SolverName)) >= set(ALL)
    assert all(solver(name).name == name for name in SOLVERS)


@pytest.mark.parametrize("name", ON_TV)
def test_denoising_reaches_the_optimum(name):
    problem, minimiser, best = case("plain")
    tol = 1e-3 if name in [*SLOW, "nesterov"] else 1e-4
    solution = solver(name)(problem, tol=tol)
    assert error(solution, minimiser) < 2 * tol
    excess = problem.objective(solution.x).item() - best
    assert excess < 20 * tol * best
    assert excess - 1e-9 <= solution.gap.item()
    assert name == "subgradient" or solution.gap.item() < 0.05 * best


@pytest.mark.parametrize(
    ("name", "kind", "regularizer", "channels"),
    [
        *[(n, "plain", "lumachroma", 3) for n in ON_TV],
        *[(n, "blurred weighted", "tv", 1) for n in ON_TV if n not in DUAL],
        *[(n, "bounded weighted", "tv", 1) for n in [*DUAL, *SPLITTING, "nesterov"]],
        *[(n, "plain", "anisotropic", 1) for n in ["chambolle", "nesterov", "chan-golub-mulet"]],
        *[(n, "plain", "huber", 1) for n in ["bermudez-moreno", "dual-nesterov", "nesterov"]],
        *[(n, "blurred bounded", "tv", 1) for n in ["fista", "nesterov"]],
        ("chan-golub-mulet", "plain", "tgv", 1),
        *[(n, "blurred weighted", "h1", 2) for n in ["conjugate-gradient", "newton", "fista"]],
        *[(n, "l2 ball", "tv", 1) for n in PROJECTED],
    ],
)
def test_other_problems_are_solved_to_tolerance(name, kind, regularizer, channels):
    problem, minimiser, _ = case(kind, regularizer, channels)
    tol = 5e-3 if name in SLOW else 2e-3
    solution = solver(name)(problem, tol=tol, max_iter=400 if name in SPLITTING else 1500)
    assert error(solution, minimiser) < 2 * tol


@pytest.mark.parametrize("kind", ["l1 ball", "max ball"])
def test_nesterov_within_balls_whose_minimiser_is_not_unique(kind):
    problem, _, best = case(kind)
    x = solver("nesterov")(problem, max_iter=1500).x
    assert problem.objective(x).item() == pytest.approx(best, rel=1e-2)
    _, order, radius = BALLS[kind]
    assert (x - problem.start).flatten().norm(float(order)) <= radius * (1 + 1e-9)


def test_fista_stays_stable_in_a_wide_hole():
    y, hole = picture(1, (24, 24))[None], torch.zeros(24, 24)
    hole[4:20, 3:15] = 1
    problem = models.inpainting(y, hole, 0.2)
    expected = solver("chambolle-pock")(problem, tol=1e-5).result
    assert error(solver("fista")(problem, max_iter=400), expected) < 2e-3


@pytest.mark.parametrize("name", ALL)
def test_images_of_a_batch_keep_apart_on_any_scale(name):
    y = torch.stack([picture(1, SIZE), 1e-6 * picture(1, SIZE, seed=1)]).float()
    weights = torch.tensor([0.05, 0.2 if name == "conjugate-gradient" else 2e-7])
    run = functools.partial(solver(name), tol=0, max_iter=5)
    together = run(denoising(name, y, weights)).result
    assert together.dtype == torch.float32
    assert rms(together[0], run(denoising(name, y[:1])).result) < 1e-4
    assert rms(1e6 * together[1], run(denoising(name, 1e6 * y[1:], 0.2)).result) < 1e-4


@pytest.mark.parametrize("name", ALL)
def test_problems_with_nothing_to_do(name):
    y = picture(1, SIZE)[None].float()
    for image, weight in [(y, 0.0), (torch.full_like(y, 0.3), 0.1), (y[..., :1, :1], 0.1)]:
        image = image.clone().requires_grad_()
        solution = solver(name)(
            denoising(name, image, weight), tol=1e-5, max_iter=30, gradient="unrolled"
        )
        assert rms(solution.result, image) < 1e-6
        assert torch.autograd.grad(solution.result.sum(), image)[0].isfinite().all()


@pytest.mark.parametrize("name", ALL)
def test_unrolled_gradients_match_finite_differences(name):
    y, direction = picture(1, SIZE)[None], picture(1, SIZE, seed=2)[None] - 0.4

    def loss(shift, weight, factor):
        scaled = solver(name).scaled(factor, factor)
        x = scaled(denoising(name, y + shift * direction, weight), tol=0, max_iter=3).result
        return (x * direction).sum()

    inputs = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.0, 0.05, 0.8)]
    assert torch.autograd.gradcheck(loss, inputs, eps=1e-7, rtol=1e-4)
    assert all(torch.autograd.grad(loss(*inputs), inputs))


@pytest.mark.parametrize("name", ["chambolle", "fista", "nesterov", "chan-golub-mulet"])
def test_implicit_and_checkpointed_gradients(name):
    y = picture(1, SIZE)

    def slope(name, **settings):
        weight = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
        result = torchtv.denoise(y, weight, solver=name, **settings)
        return torch.autograd.grad(result.square().sum(), weight)[0].item()

    assert slope(name) == pytest.approx(slope(None, tol=1e-6), rel=2e-2)
    few = {"tol": 0, "max_iter": 5}
    assert slope(name, gradient="checkpoint", **few) == pytest.approx(slope(name, **few))


@pytest.mark.parametrize("name", ALL)
def test_resuming(name):
    problem, minimiser, _ = case("plain", "h1" if name == "conjugate-gradient" else "tv")
    method = solver(name)
    halfway = method(problem, tol=0, max_iter=2).state
    carried_on = method(problem, tol=0, max_iter=2, state=halfway)
    assert torch.equal(carried_on.x, method(problem, tol=0, max_iter=4).x)

    rough = method(problem, tol=1e-2)
    assert error(method(problem, tol=3e-3, state=rough.state), minimiser) < 6e-3
    if name != "subgradient":
        assert method(problem, tol=1e-2, state=rough.state).iterations <= rough.iterations

    other = denoising(name, picture(1, SIZE, seed=3)[None], 0.02)
    for source in (method, solver("chambolle-pock")):
        state = source(other, tol=1e-2).state
        assert error(method(problem, tol=5e-3, state=state), minimiser) < 1e-2


@pytest.mark.parametrize("name", ALL)
def test_complex_signals_and_copies(name):
    y = torch.complex(picture(1, (12,)), picture(1, (12,), seed=1))[None]
    method = pickle.loads(pickle.dumps(copy.deepcopy(solver(name))))
    expected = solver("chambolle-pock")(denoising(name, y), tol=1e-5).result
    assert error(method(denoising(name, y), tol=1e-2), expected) < 2e-2


@pytest.mark.parametrize("name", [n for n in ALL if n not in SECOND_ORDER])
def test_steps_read_no_value(name):
    problem = denoising(name, picture(1, SIZE)[None]).to("meta")
    method = solver(name)
    assert method.step(problem, method.init(problem)).x.is_meta


@pytest.mark.parametrize(
    ("name", "model", "reason"),
    [
        ("conjugate-gradient", {}, "h1"),
        ("dual-nesterov", {"noise": "laplace"}, "Gaussian denoising"),
        ("bermudez-moreno", {"confidence": torch.eye(*SIZE)}, "confidence above 0"),
        ("chambolle", {"regularizer": "h1"}, "Euclidean lengths"),
        ("fista", {"radius": 1.0}, "smooth fit"),
        ("fista", {"regularizer": "tgv"}, "only unknown"),
        ("implicit-euler", {"confidence": math.inf}, "finite confidence"),
        ("newton", {"bounds": (0, 1)}, "no bounds"),
        ("gradient-descent", {"regularizer": "nuclear"}, "Euclidean lengths"),
        ("nesterov", {"radius": 1.0, "bounds": (0, 1)}, "prox in closed form"),
    ],
)
def test_a_solver_that_does_not_fit_names_those_that_do(name, model, reason):
    problem = models.denoising(picture(1, SIZE)[None], 0.1, **model)
    with pytest.raises(ValueError, match=f"{name}.*{reason}.*chambolle-pock") as refusal:
        solver(name)(problem)
    for fitting in str(refusal.value).split(": ")[-1].split(", "):
        assert solver(fitting)(problem, tol=0, max_iter=1).result.isfinite().all()
