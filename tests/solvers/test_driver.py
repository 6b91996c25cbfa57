import copy
import pickle
from dataclasses import dataclass

import pytest
import torch

import torchtv
from tests.oracle import picture, rms
from torchtv import Problem, Term, models
from torchtv._base.tree import tensors
from torchtv.functionals import GroupNorm, SquaredDistance
from torchtv.operators import Gradient, Mask
from torchtv.solvers import ADMM, ArrowHurwicz, ChambollePock, Solver


@pytest.fixture
def problem():
    return models.denoising(picture(size=(24, 20))[None], 0.1)


def test_stopping_short_warns_at_the_callers_line(problem):
    with pytest.warns(torchtv.ConvergenceWarning, match="max_iter=9") as caught:
        solution = ChambollePock()(problem, tol=1e-9, max_iter=9)
    assert caught[0].filename == __file__
    assert (solution.converged.tolist(), solution.iterations.tolist()) == ([False], [9])


@pytest.mark.parametrize("solver", [ChambollePock(), ArrowHurwicz(), ADMM()])
def test_tol_zero_takes_exactly_the_steps_asked_for(solver, problem):
    state, seen = solver.init(problem), []
    for _ in range(10):
        state = solver.step(problem, state)
    half = solver(problem, tol=0, max_iter=5, callback=seen.append)
    kept = half.result.clone()
    torch.testing.assert_close(solver(problem, tol=0, max_iter=5, state=half.state).result, state.x)
    assert len(seen) == 5
    assert torch.equal(half.state.x, kept)


@pytest.mark.parametrize("solver", [ChambollePock(), ADMM()])
def test_a_state_starts_another_solve(solver, problem):
    other = problem.replace(weight=0.105)
    assert other.penalties[0].operator is problem.penalties[0].operator
    warm, cold = solver(other, state=solver(problem, tol=1e-5).state), solver(other)
    assert warm.iterations < cold.iterations
    assert rms(warm.result, cold.result) < 2e-3


@pytest.mark.parametrize("bounds", [None, (0.3, 0.6)])
def test_the_gap_bounds_the_error(bounds):
    problem = models.denoising(picture(3)[None], 0.1, bounds=bounds)
    exact = ChambollePock()(problem, tol=1e-9, max_iter=10**6)
    for steps in (0, 3, 30):
        rough = ChambollePock()(problem, tol=0, max_iter=steps)
        excess = problem.objective(rough.x) - problem.objective(exact.x)
        assert (rough.x - exact.x).square().sum() / 2 <= excess <= rough.gap
    assert exact.gap < 1e-6
    certified = ChambollePock(certify=True)(problem, tol=1e-4)
    assert (2 * certified.gap / exact.x.numel()).sqrt() <= 1e-4 * problem.scale()


@pytest.mark.parametrize("solver", [ChambollePock(), ADMM()])
def test_a_smooth_term_counts(solver):
    a, b, weight = picture()[None], picture(seed=1)[None], torch.full((1, 1, 1, 1), 0.2).double()
    penalty = Term(GroupNorm(weight), Gradient())
    problem = Problem(a, Term(SquaredDistance(a)), (penalty,), smooth=Term(SquaredDistance(b)))
    expected = torchtv.denoise((a + b) / 2, 0.1, tol=1e-6)
    assert rms(solver(problem, tol=1e-5).result, expected) < 3e-5


def test_steps_that_are_too_long_are_named(problem):
    problem = Problem(problem.start, Term(SquaredDistance(problem.start), Mask(torch.ones(1))))
    with pytest.raises(FloatingPointError, match="steps are too long"):
        ADMM(primal_factor=1e6)(problem)


def test_a_solver_of_two_methods_runs_under_the_driver(problem):
    @dataclass(frozen=True)
    class State:
        x: torch.Tensor

    class Halve(Solver):
        def init(self, problem):
            return State(problem.start)

        def step(self, problem, state):
            return State(state.x / 2)

    solution = Halve()(problem)
    assert solution.converged.all()
    assert solution.result.abs().max() < 1e-3


def test_a_solver_is_an_ordinary_module(problem):
    solver = ChambollePock(torch.nn.Parameter(torch.tensor(0.1)))
    expected = solver(problem, tol=0, max_iter=5).result
    expected.square().sum().backward()
    assert solver.tau.grad != 0
    for twin in (copy.deepcopy(solver).double(), pickle.loads(pickle.dumps(solver))):
        twin.load_state_dict(solver.state_dict())
        torch.testing.assert_close(twin(problem, tol=0, max_iter=5).result, expected)
    assert tensors(pickle.loads(pickle.dumps(problem)))[0].equal(problem.start)


@pytest.mark.parametrize(
    "settings",
    [{"tol": -1}, {"tol": 0}, {"max_iter": 1.5}, {"gradient": "adjoint"}, {"solver": "x"}],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        torchtv.denoise(torch.ones(4, 4), 0.1, **settings)
