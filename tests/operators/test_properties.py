"""Every public operator, on any shape, type, memory layout and scale."""

import copy
import io
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.layouts import LAYOUTS
from tests.operators.checks import inner
from torchtv import operators as ops
from torchtv._base.tensors import real_dtype


def points(size):
    return torch.rand(7, 2) * (torch.tensor(size) + 2) - 1


def fine(size):
    return [2 * side for side in size]


# Each takes the size of a `(B, 3, *size)` input; "Decimation" alone takes one twice as large.
MAKERS = {
    "BlockDCT": lambda size: ops.BlockDCT(4),
    "Blur": lambda size: ops.Blur(torch.randn(3, 5, 4)),
    "Blur direct": lambda size: ops.Blur(torch.randn(2, 3), "reflect"),
    "CartesianFourier": lambda size: ops.CartesianFourier(torch.rand(size) < 0.7),
    "Channels": lambda size: ops.Channels(1, 3, 3),
    "Crop": lambda size: ops.Crop([(side // 3, side // 4) for side in size]),
    "Decimation": lambda size: ops.Decimation(size, 2),
    "FanBeam": lambda size: ops.FanBeam(3 * torch.rand(4), size, 9, 30.0, 10.0),
    "FourierSampling": lambda size: ops.FourierSampling(points(size), size),
    "Gradient": lambda size: ops.Gradient(2, (0.5, 2)),
    "Hstack": lambda size: ops.Hstack([ops.Mask(torch.rand(size))] * 3, -3),
    "Vstack": lambda size: ops.Vstack([ops.Mask(torch.rand(size)), ops.Blur(torch.rand(2, 3))]),
    "Linear": lambda size: ops.Linear(torch.neg, torch.neg),
    "LumaChromaTransform": lambda size: ops.LumaChromaTransform((0.3, 0.6, 0.1)),
    "Mask": lambda size: ops.Mask(torch.rand(size) < 0.7),
    "Mosaic": lambda size: ops.Mosaic("xtrans"),
    "NUFFT": lambda size: ops.NUFFT(points(size).T, size),
    "Radon": lambda size: ops.Radon(3 * torch.rand(4), size),
    "SpectralWindow": lambda size: ops.SpectralWindow(size, 2, "prolate"),
    "SplineSampling": lambda size: ops.SplineSampling(points(size), size, "reflect"),
    "VaryingBlur": lambda size: ops.VaryingBlur(torch.randn(2, 3, 5, 4), "replicate"),
    "Warp": lambda size: ops.Warp(torch.eye(3) + 0.02 * torch.randn(2, 3, 3), size),
    "Wavelet": lambda size: ops.Wavelet(2),
}
ERRORS = {torch.float16: 2e-3, torch.bfloat16: 2e-2, torch.float32: 2e-4, torch.float64: 1e-12}


def build(name, batch, size, dtype):
    torch.manual_seed(0)
    own = fine(size) if name == "Decimation" else size
    return MAKERS[name](size), torch.randn(batch, 3, *own, dtype=dtype)


def test_no_public_operator_is_left_out():
    assert set(MAKERS) >= set(ops.__all__) - {"Operator"}


@pytest.mark.parametrize("name", MAKERS)
@given(
    batch=st.integers(1, 3),
    size=st.tuples(st.integers(1, 11), st.integers(1, 11)),
    dtype=st.sampled_from([*ERRORS, torch.complex64, torch.complex128]),
    layout=st.sampled_from(list(LAYOUTS)),
    power=st.integers(-40, 40),
)
def test_the_map_and_its_adjoint_equal_those_of_a_plain_double(
    name, batch, size, dtype, layout, power
):
    operator, x = build(name, batch, size, dtype)
    scale = 2.0 ** (power // 8 if dtype == torch.float16 else power)
    double = torch.promote_types(dtype, torch.float64)
    y = torch.randn_like(operator(x))
    for apply, value in ((operator, x), (operator.H, y)):
        held = LAYOUTS[layout](scale * value)
        before, result = held.clone(), apply(held)
        assert torch.equal(held, before)
        expected = torch.cat(
            [
                apply(one[None].to(torch.promote_types(one.dtype, double)))
                for one in before.contiguous()
            ]
        )
        assert result.shape == expected.shape
        if name not in (
            "NUFFT",
            "CartesianFourier",
        ):  # whose values are complex, which half precision cannot be
            assert result.dtype == dtype
        error = (result - expected).abs().max()
        assert error <= ERRORS[real_dtype(x)] * (expected.abs().max() + scale)

    x, y = x.to(double), y.to(torch.promote_types(y.dtype, double))
    torch.testing.assert_close(inner(y, operator(x)), inner(operator.H(y), x), atol=1e-9, rtol=0)


@pytest.mark.parametrize("name", MAKERS)
def test_an_empty_batch(name):
    operator, x = build(name, 1, (6, 7), torch.float32)
    assert operator(x[:0]).shape == operator(x)[:0].shape
    assert operator.H(operator(x[:0])).shape == operator.normal(x[:0]).shape == x[:0].shape


@pytest.mark.parametrize("name", MAKERS)
def test_ambient_modes_and_conversions_leave_no_trace(name):
    operator, x = build(name, 2, (6, 7), torch.float32)
    expected = copy.deepcopy(operator).normal(x)
    for mode in (torch.inference_mode(), torch.autocast("cpu"), torch.no_grad()):
        with mode:
            torch.testing.assert_close(operator.normal(x), expected)
    (slope,) = torch.autograd.grad(inner(x, operator.normal(x.requires_grad_())), x)
    torch.testing.assert_close(slope, 2 * expected.real, atol=1e-3, rtol=1e-3)

    torch.save(operator.state_dict(), file := io.BytesIO())
    twin = pickle.loads(pickle.dumps(operator)).double()
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    torch.testing.assert_close(twin.normal(x), expected)
