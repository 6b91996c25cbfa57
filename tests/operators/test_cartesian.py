import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchtv
from tests.operators import checks
from torchtv.operators import CartesianFourier


def complex_noise(*shape):
    return torch.randn(shape, dtype=torch.complex128)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 7), min_size=1, max_size=3), st.data())
def test_it_is_numpys_centred_transform_and_its_normal_needs_no_shifts(shape, data):
    own = [data.draw(st.sampled_from([1, side])) for side in shape]
    mask, maps, x = torch.rand(own) < 0.6, complex_noise(3, *shape), complex_noise(2, 1, *shape)
    scanner, axes = CartesianFourier(mask, maps, ndim=len(shape)), tuple(range(-len(shape), 0))
    full = np.fft.fftn(np.fft.ifftshift((maps * x).numpy(), axes), axes=axes, norm="ortho")
    np.testing.assert_allclose(scanner(x), mask.numpy() * np.fft.fftshift(full, axes), atol=1e-12)
    weights = torch.rand(2, 1, *shape, dtype=torch.float64)
    torch.testing.assert_close(scanner.normal(x), scanner.H(scanner(x)))
    torch.testing.assert_close(scanner.normal(x, weights), scanner.H(weights * scanner(x)))


@pytest.mark.parametrize("coils", [None, (2, 5, 4), (1, 2, 1, 5, 4)])
def test_the_checks_of_every_operator(coils):
    tensors = [torch.rand(5, 4, dtype=torch.float64), *([complex_noise(*coils)] if coils else [])]
    x = complex_noise(1, 1, *[2] * (len(coils or ()) == 5), 5, 4)
    checks.check_algebra(scanner := CartesianFourier(*tensors), x)
    checks.check_derivatives(CartesianFourier, x, *tensors)
    checks.check_transforms(scanner, x)
    checks.check_module(scanner, x)


def test_only_the_undersampled_axis_is_transformed(monkeypatch):
    seen, fftn = [], torch.fft.fftn
    monkeypatch.setattr(torch.fft, "fftn", lambda x, dim: seen.append(dim) or fftn(x, dim=dim))
    lines = (torch.arange(6) % 2 == 0).expand(4, 5, 6)
    CartesianFourier(lines, complex_noise(2, 4, 5, 6)).normal(complex_noise(1, 1, 4, 5, 6))
    assert seen == [[-1]]


def test_a_mask_that_is_learned_has_a_gradient_on_every_line():
    mask, x = torch.ones(3, 4, dtype=torch.float64, requires_grad=True), complex_noise(3, 4)
    assert torch.autograd.gradcheck(lambda mask: CartesianFourier(mask).normal(x), mask)


def test_restore_takes_kspace_as_it_is():
    maps, image = complex_noise(4, 8, 8), complex_noise(8, 8)
    scanner = CartesianFourier(torch.arange(8) % 2 == 0, maps)
    assert (torchtv.restore(scanner(image), scanner, 0, tol=1e-6)[0] - image).abs().max() < 1e-3


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("real or boolean", lambda: CartesianFourier(complex_noise(4, 4))),
        ("maps must be", lambda: CartesianFourier(torch.ones(4), torch.ones(4, 4))),
        ("mask of shape", lambda: CartesianFourier(torch.ones(5))(torch.ones(4, 4))),
        ("one channel", lambda: CartesianFourier(1, torch.ones(2, 4, 4))(torch.ones(2, 4, 4))),
        ("same coils", lambda: CartesianFourier(1, torch.ones(2, 4, 4)).H(torch.ones(3, 4, 4))),
    ],
)
def test_refusals(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
