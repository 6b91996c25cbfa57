"""The fused kernels against the plain steps, which are the reference."""

import dataclasses
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchtv import models
from torchtv._base.tree import tensors
from torchtv.kernels import runtime
from torchtv.solvers import ADMM, ChambollePock
from torchtv.solvers.fused import cpu_halves
from torchtv.solvers.fused import sweep as fused_sweep

REGULARIZERS = ["tv", "channelwise", "anisotropic", "lumachroma", "h1", "huber"]


def assert_same_states(solver_type, problem, steps=7, **options):
    fused, plain = (
        solver_type(fused=flag, **options)(problem, tol=0, max_iter=steps).state
        for flag in (True, False)
    )
    atol = 1e-11 if problem.start.dtype == torch.float64 else 2e-5
    torch.testing.assert_close(tensors(fused), tensors(plain), atol=atol, rtol=atol)


@pytest.mark.parametrize("regularizer", REGULARIZERS)
@given(
    batch=st.integers(1, 3),
    grey=st.booleans(),
    size=st.lists(st.integers(1, 19), min_size=1, max_size=3),
    noise=st.sampled_from(["gaussian", "laplace", "poisson"]),
    flags=st.tuples(*[st.booleans()] * 5),
)
def test_sweep(regularizer, batch, grey, size, noise, flags):
    mapped, confident, bounded, spaced, single = flags
    dtype, channels = torch.float32 if single else torch.float64, 1 if grey else 3
    y = torch.rand(batch, channels, *size, dtype=dtype)
    confidence = torch.tensor([0, 0.5, 2, math.inf])[torch.randint(4, y.shape)]
    confidence.flatten(1)[:, 0] = 1
    problem = models.denoising(
        y,
        0.2 * torch.rand(batch, 1, *(size if mapped else [1] * len(size))),
        regularizer="tv" if grey and regularizer == "lumachroma" else regularizer,
        noise=noise,
        confidence=confidence if confident else None,
        bounds=(0.2, 0.7) if bounded else None,
        spacing=(2, 0.5, 1)[: len(size)] if spaced else None,
    )
    assert fused_sweep.sweeper(problem, 0.0, 1.0, 1.0, (1.0, 1.0)) is not None
    assert_same_states(ChambollePock, problem)


@pytest.mark.parametrize("options", [{}, {"relaxation": 1}, {"theta": 0}, {"dual_factor": 0.5}])
@pytest.mark.parametrize("channels", [1, 2])
def test_sweep_of_long_rows(options, channels):
    y = torch.rand(2, channels, 21, 70, dtype=torch.float64)
    problem = models.denoising(y, 0.1, regularizer="channelwise", bounds=(0.3, 1))
    assert_same_states(ChambollePock, problem, 30, **options)


@pytest.mark.parametrize(
    "shape", [(1, 1, 261, 40), (2, 3, 147, 9), (1, 1, 131, 3, 4), (1, 1, 21, 90, 90)]
)
def test_bands_give_the_plain_iterates_and_threads_the_same_bits(shape, monkeypatch):
    problem = models.denoising(torch.rand(shape).double(), 0.1)
    assert_same_states(ChambollePock, problem, 40)
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(runtime, "thread_count", lambda work, threads=threads: threads)
        results.append(ChambollePock()(problem, tol=0, max_iter=40).result)
    assert torch.equal(*results)


def test_memory_from_numpy_serves_as_well(monkeypatch):
    monkeypatch.setattr(runtime, "_HUGE", 0)
    y = torch.rand(2, 1, 9, 8).double()
    assert_same_states(ChambollePock, models.denoising(y, 0.1))
    assert_same_states(ADMM, models.deblurring(y, torch.rand(3, 3), 0.01))


def test_threads_work_without_openmp(monkeypatch):
    monkeypatch.setattr(runtime, "_openmp", lambda: None)
    seen = []
    runtime.in_parallel(seen.append, [(1,), (2,), (3,)])
    assert sorted(seen) == [1, 2, 3]


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        runtime.in_parallel(divmod, [(1, 1), (1, 0)])


@pytest.mark.parametrize("boundary", ["unknown", "periodic", "reflect"])
@pytest.mark.parametrize("regularizer", REGULARIZERS)
@pytest.mark.parametrize("confidence", [None, torch.linspace(0, 2, 14)])
def test_admm(regularizer, boundary, confidence):
    y, psf = torch.rand(2, 3, 11, 14).double(), torch.rand(3, 5, 4)
    assert_same_states(
        ADMM,
        models.deblurring(
            y, psf, 0.01, boundary=boundary, regularizer=regularizer, confidence=confidence
        ),
    )


@pytest.mark.parametrize("boundary", ["unknown", "periodic"])
@pytest.mark.parametrize("size", [(19,), (9, 11), (5, 9, 7)])
@pytest.mark.parametrize("noise", ["gaussian", "laplace", "poisson"])
@pytest.mark.parametrize("confidence", [False, True])
def test_admm_with_any_distance_bounds_and_axes(noise, size, boundary, confidence):
    y, psf = torch.rand(2, 3, *size).double(), torch.rand(3, *(3, 5, 4)[: len(size)])
    keywords = {"confidence": torch.randint(3, size).double(), "bounds": (0.3, 0.6)}
    keywords = (keywords if confidence else {"bounds": (0.3, None)}) | {"boundary": boundary}
    problem = models.deblurring(y, psf, torch.tensor([0.01, 0.1]), noise=noise, **keywords)
    assert ADMM()._fused_stepper(problem) is not None
    assert_same_states(ADMM, problem)


@pytest.mark.parametrize("regularizer", REGULARIZERS)
@pytest.mark.parametrize("size", [(9,), (6, 7), (3, 4, 5)])
@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("channels", [1, 3])
def test_backward(regularizer, size, holes, channels):
    inputs = {
        "image": torch.rand(2, channels, *size),
        "weight": 0.02 + 0.1 * torch.rand(2, 1, *(size if holes else [1] * len(size))),
        **({"mu": torch.tensor([0.7, 1.5])} if regularizer == "lumachroma" else {}),
    }
    inputs = {name: value.double().requires_grad_() for name, value in inputs.items()}
    factors = torch.tensor([0.9, 0.8], dtype=torch.float64, requires_grad=True)
    confidence = torch.tensor([0, 2, math.inf])[torch.randint(3, size)] if holes else None
    direction, leaves = torch.randn_like(inputs["image"]), [factors, *inputs.values()]

    def derivatives(fused):
        problem = models.denoising(
            **inputs, regularizer=regularizer, confidence=confidence, bounds=(0.3, 2)
        )
        solver = ChambollePock(fused=fused, primal_factor=factors[0], dual_factor=factors[1])
        loss = (direction * solver(problem, tol=0, max_iter=6).result).sum()
        first = torch.autograd.grad(loss, leaves, retain_graph=True)
        by_weight = torch.autograd.grad(loss, inputs["weight"], create_graph=True)[0]
        return first, torch.autograd.grad(by_weight.sum(), leaves)

    torch.testing.assert_close(derivatives(True), derivatives(False))


def test_the_tuned_path_is_chosen_for_gradients(monkeypatch):
    calls = []
    monkeypatch.setattr(
        cpu_halves,
        "_run",
        lambda f, *a, run=cpu_halves._run: (calls.append(f.__name__), run(f, *a)),
    )
    y = torch.rand(1, 1, 8, 8, dtype=torch.float64, requires_grad=True)
    ChambollePock()(models.denoising(y, 0.1), gradient="unrolled").result.square().sum().backward()
    assert {"ascend_backward", "descend_backward"} <= set(calls)


def test_a_load_pulls_on_the_fused_sweep_as_on_the_plain_step():
    zeros, load = torch.zeros(2, 3, 9, 11), torch.randn(2, 3, 9, 11)
    confidence = torch.tensor([0, 0.5, 2, torch.inf])[torch.randint(4, zeros.shape)]
    problem = dataclasses.replace(models.denoising(zeros, 0.3, confidence=confidence), load=load)
    assert ChambollePock()._fused_stepper(problem) is not None
    fused, plain = (ChambollePock(0.2, fused=f)(problem, tol=0, max_iter=9) for f in (True, False))
    assert plain.x.any()
    torch.testing.assert_close(fused.x, plain.x)
