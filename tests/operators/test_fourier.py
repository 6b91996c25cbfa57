import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.operators import checks
from torchtv.operators import FourierSampling


def direct_sum(image, positions):
    rows, columns = (
        torch.exp(2j * math.pi * at[:, None] * torch.fft.fftfreq(size, dtype=torch.float64))
        for at, size in zip(positions.double().T, image.shape, strict=True)
    )
    coefficients = torch.fft.fft2(image.double(), norm="forward")
    return ((rows @ coefficients) * columns).sum(1).real


def scattered(*layout):
    return torch.rand(*layout, 2, dtype=torch.float64) * 16 - 4


@given(st.integers(1, 19), st.integers(1, 19))
def test_equals_the_direct_sum_on_even_and_odd_sizes(height, width):
    image, positions = torch.randn(height, width, dtype=torch.float64), 5 * scattered(40)
    values = FourierSampling(positions, image.shape)(image)
    torch.testing.assert_close(values, direct_sum(image, positions), atol=2e-6, rtol=0)


def test_single_precision_stays_accurate_on_a_long_image():
    image, positions = torch.randn(2048, 16), 2048 * torch.rand(300, 2)
    error = FourierSampling(positions, image.shape)(image) - direct_sum(image, positions)
    assert error.square().mean().sqrt() < 3e-5


@pytest.mark.parametrize(
    ("dtype", "per_image"), [(torch.float64, False), (torch.complex128, True)], ids=str
)
def test_is_an_operator(dtype, per_image):
    def make(positions):
        return FourierSampling(positions, (4, 5), per_image=per_image)

    x, positions = torch.randn(2, 1, 4, 5, dtype=dtype), scattered(2, 7)
    checks.check_algebra(make(positions), x, atol=1e-5)
    y = torch.randn_like(make(positions)(x))
    adjoint = checks.inner(make(positions).H(y), x)
    assert abs(checks.inner(y, make(positions)(x)) - adjoint) < 1e-12
    checks.check_derivatives(make, x, positions)
    checks.check_transforms(make(positions), x)
    checks.check_module(make(positions), x)


def test_compiles():
    checks.check_compiles(FourierSampling(scattered(7), (4, 5)), torch.randn(2, 4, 5))


@pytest.mark.parametrize("per_image", [False, True])
@pytest.mark.parametrize("layout", [(), (7,), (1, 1, 1, 7), (2, 1, 1, 7), (2, 3, 2, 7)])
def test_the_weighted_toeplitz_product_and_its_gradients(layout, per_image):
    positions = scattered(*[2] * per_image, 2, 7).requires_grad_()
    weights = torch.rand(layout, dtype=torch.float64, requires_grad=True)
    A = FourierSampling(positions, (6, 8), per_image=per_image)
    x = torch.randn(2, 3, 6, 8, dtype=torch.float64, requires_grad=True)
    results = A.normal(x, weights), A.H(weights * A(x))
    torch.testing.assert_close(*results, atol=1e-5, rtol=0)
    gradients = [torch.autograd.grad(r.square().sum(), (x, positions, weights)) for r in results]
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-5)
