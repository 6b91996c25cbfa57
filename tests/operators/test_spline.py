import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

from tests.operators import checks
from torchtv.operators import SplineSampling

MODES = {"periodic": "grid-wrap", "reflect": "reflect"}


def scattered(*layout):
    return torch.rand(*layout, 2, dtype=torch.float64) * 16 - 4


@given(st.integers(20, 33), st.integers(20, 33), st.sampled_from(list(MODES)))
def test_equals_scipy(height, width, boundary):
    image = torch.randn(height, width, dtype=torch.float64)
    positions = 8 * scattered(50)
    expected = map_coordinates(image, positions.T, order=3, mode=MODES[boundary])
    values = SplineSampling(positions, image.shape, boundary)(image)
    np.testing.assert_allclose(values, expected, atol=1e-10)


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("per_image", [False, True])
def test_is_an_operator(boundary, dtype, per_image):
    def make(positions):
        return SplineSampling(positions, (5, 6), boundary, per_image=per_image)

    x, positions = torch.randn(2, 2, 5, 6, dtype=dtype), scattered(2, 7)
    checks.check_algebra(make(positions), x)
    checks.check_derivatives(make, x, positions)
    checks.check_transforms(make(positions), x)
    checks.check_module(make(positions), x)


def test_compiles():
    checks.check_compiles(SplineSampling(scattered(7), (5, 6), "reflect"), torch.randn(2, 5, 6))
