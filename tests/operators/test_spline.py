import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

from tests.operators import checks
from torchtv.kernels import runtime, spline
from torchtv.operators import SplineSampling
from torchtv.operators.samplers import bspline, taps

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


@given(st.integers(1, 40), st.integers(1, 40), st.booleans())
def test_the_kernel_equals_its_twin(height, width, periodic):
    x, points = torch.randn(2, 3, height, width, dtype=torch.float64), 5 * scattered(2, 30)
    values = bspline.gather(bspline.prefilter(x, periodic), points, periodic)
    torch.testing.assert_close(spline.sample(x, points, periodic), values, atol=1e-12, rtol=0)
    neighbours = bspline.flat_taps(points, (height, width), periodic)
    flat = taps.scatter(values, [neighbours], [height * width])
    images = bspline.prefilter(flat.view_as(x), periodic)
    fused = spline.spread(values, points, (height, width), periodic)
    torch.testing.assert_close(fused, images, atol=1e-11, rtol=0)


def test_the_number_of_threads_changes_nothing(monkeypatch):
    A, x = SplineSampling(4 * scattered(500), (41, 37), "reflect"), torch.randn(41, 37)
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(runtime, "thread_count", lambda work, threads=threads: threads)
        results.append(A.H(A(x)))
    torch.testing.assert_close(*results, atol=1e-5, rtol=0)


def test_a_position_that_training_turned_to_nan_gives_nan_and_no_crash():
    A = SplineSampling(torch.ones(3, 2), (5, 6))
    A.positions[:2, 0] = torch.tensor([torch.nan, -torch.inf])
    assert A(torch.ones(5, 6)).isnan().tolist() == [True, True, False]
    assert A.H(torch.ones(3)).isnan().any()
