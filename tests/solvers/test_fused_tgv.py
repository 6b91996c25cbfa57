"""The fused TGV step against the plain one, which is the reference."""

import dataclasses
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtv
from torchtv import TGV, models
from torchtv._base.tree import tensors
from torchtv.functionals import Box
from torchtv.kernels import tgv
from torchtv.solvers import ChambollePock
from torchtv.solvers.fused.tgv import tgv_stepper


def is_covered(problem):
    return tgv_stepper(problem, 1.0, 1.0, (1.0, 1.0)) is not None


def assert_same_states(problem, steps=11, **options):
    assert is_covered(problem)
    fused, plain = (
        ChambollePock(fused=flag, **options)(problem, tol=0, max_iter=steps).state
        for flag in (True, False)
    )
    atol = 1e-11 if problem.start.dtype == torch.float64 else 5e-5
    torch.testing.assert_close(tensors(fused), tensors(plain), atol=atol, rtol=atol)


@pytest.mark.parametrize("noise", ["gaussian", "laplace", "poisson"])
@given(
    batch=st.integers(1, 3),
    channels=st.integers(1, 3),
    size=st.tuples(st.integers(1, 12), st.sampled_from([1, 2, 7, 41])),
    flags=st.tuples(*[st.booleans()] * 5),
)
def test_iterates(noise, batch, channels, size, flags):
    mapped, confident, bounded, spaced, single = flags
    y = torch.rand(batch, channels, *size, dtype=torch.float32 if single else torch.float64)
    confidence = torch.tensor([0, 0.5, 2, math.inf])[torch.randint(4, y.shape)]
    confidence.flatten(1)[:, 0] = 1
    problem = models.denoising(
        y,
        (0.2 * torch.rand(batch, 1, *size) - 0.02).relu() if mapped else 0.1,
        regularizer=TGV(0.1 + torch.rand(batch)),  # small, so that both balls are reached
        noise=noise,
        confidence=confidence if confident else None,
        bounds=(0.2, 0.7) if bounded else None,
        spacing=(2, 0.5) if spaced else None,
    )
    assert_same_states(problem)


@pytest.mark.parametrize(
    "options", [{"relaxation": 1}, {"theta": 0.5}, {"primal_factor": 0.8, "dual_factor": 0.5}]
)
def test_the_solvers_options_apply_to_inpainting(options):
    y, mask = torch.rand(2, 3, 9, 20).double(), torch.rand(9, 20) < 0.5
    assert_same_states(models.inpainting(y, mask, 0.05, regularizer=TGV(0.3)), **options)


def test_a_bayer_mosaic_is_a_pointwise_fit():
    mosaic = torch.rand(1, 1, 9, 20).double()
    assert_same_states(models.demosaicing(mosaic, "RGGB", 0.05, regularizer=TGV(0.3)))


@pytest.mark.parametrize("shape", [(1, 1, 16, 5), (1, 3, 32, 5), (1, 1, 67, 5), (5, 1, 13, 5)])
def test_bands_give_the_plain_iterates(shape, monkeypatch):
    monkeypatch.setattr(tgv, "thread_count", lambda work: 4)
    assert_same_states(models.denoising(torch.rand(shape).double(), 0.1, regularizer=TGV(0.3)), 19)


def test_each_image_stops_on_its_own_and_a_given_state_is_kept():
    y, weights = torch.rand(2, 1, 12, 12).double(), torch.tensor([0.001, 0.2])
    problem = models.denoising(y, weights, regularizer="tgv")
    state = ChambollePock()(problem, tol=0, max_iter=3).state
    before = [tensor.clone() for tensor in tensors(state)]
    fused, plain = (ChambollePock(fused=flag)(problem, state=state) for flag in (True, False))
    assert fused.iterations[0] < fused.iterations[1]
    torch.testing.assert_close(fused.result, plain.result)
    assert all(map(torch.equal, tensors(state), before))


def test_a_task_takes_the_fused_step(monkeypatch):
    monkeypatch.delattr(ChambollePock, "_step")
    y = torch.rand(8, 8).double()
    assert torchtv.denoise(y, 0.1, regularizer="tgv").std() < y.std()


def test_other_problems_are_left_to_the_plain_step():
    y = torch.rand(1, 1, 6, 6)
    problem = models.denoising(y, 0.1, regularizer="tgv")
    others = [
        models.denoising(y[:, :, 0], 0.1, regularizer="tgv"),
        models.denoising(y[None], 0.1, regularizer="tgv"),
        models.denoising(y + 1j, 0.1, regularizer="tgv"),
        models.denoising(y, 1.0, regularizer="tgv", radius=0.5),
        models.deblurring(y, torch.ones(3, 3), 0.1, regularizer="tgv"),
        dataclasses.replace(problem, bounds=Box(0.0, 1.0)),  # the field is bounded too
        problem.replace(delta=0.1),
    ]
    assert is_covered(problem)
    assert not any(map(is_covered, others))


@pytest.mark.parametrize(("kind", "name"), [(TGV, "ratio"), (torchtv.Huber, "delta")])
def test_a_parameter_of_coupled_channels_cannot_differ_between_them(kind, name):
    regularizer = kind(torch.tensor([1.0, 2, 3]).reshape(3, 1, 1))
    with pytest.raises(ValueError, match=f"{name} differs between channels"):
        models.denoising(torch.rand(1, 3, 4, 4), 0.1, regularizer=regularizer)
