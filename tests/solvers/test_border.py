"""Solving for the data outside the frame, against dense algebra and against the split fit."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data

import torchtv
from tests.oracle import rms
from torchtv import models
from torchtv.operators import Blur
from torchtv.operators.grid import grid_fft, grid_ifft
from torchtv.solvers import ADMM
from torchtv.solvers.parts import border


@given(
    axes=st.lists(
        st.tuples(st.integers(1, 4), st.integers(1, 3), st.integers(0, 1)), min_size=2, max_size=3
    ),
    dtype=st.sampled_from([torch.float64, torch.complex128]),
)
def test_each_strip_solves_its_dense_system(axes, dtype):
    size = [frame + taps - 1 for frame, taps, _ in axes]
    grid = tuple(length + padding for length, (*_, padding) in zip(size, axes, strict=True))
    blur = Blur(torch.rand([taps for _, taps, _ in axes]).double(), "valid", ndim=len(axes))
    x, misfit = torch.zeros(1, 1, *size, dtype=dtype), torch.randn(1, 1, *grid, dtype=dtype)
    power = blur.transfer(x, grid).abs().square().expand_as(grid_fft(x, grid))
    strips = border.strips(blur, x, grid, 1 / (power + 0.3))

    units = torch.eye(misfit.numel(), dtype=dtype).reshape(-1, 1, *grid)
    gain = 1 + border._DAMPING - power / (power + 0.3)
    matrix = grid_ifft(gain * grid_fft(units, grid), grid, x).flatten(1).T.numpy()
    for strip in strips:
        axis = strip.lines.axis - 2
        places = np.indices(grid)[axis].ravel() - blur.corner[axis]
        outside, expected = (places < 0) | (places >= axes[axis][0]), np.zeros_like(matrix[0])
        block = len(strips) * matrix[np.ix_(outside, outside)]
        expected[outside] = np.linalg.solve(block, misfit.flatten().numpy()[outside])
        found = grid_ifft(strip.solve(grid_fft(misfit, grid)), grid, x)
        np.testing.assert_allclose(found.flatten(), expected, atol=1e-8)
    assert len(strips) == sum(whole > frame for whole, (frame, *_) in zip(grid, axes, strict=True))


@pytest.mark.parametrize(
    ("shape", "kernel"),
    [((2, 3, 13, 16), (3, 5, 4)), ((1, 1, 16, 9), (1, 6)), ((1, 1, 6, 7, 8), (3, 2, 3))],
)
def test_the_minimiser_is_that_of_the_split_fit(shape, kernel):
    y, psf = torch.rand(shape).double(), torch.rand(kernel).double()
    solved, split = (
        ADMM()(models.deblurring(y, psf, 0.01, confidence=confidence), tol=0, max_iter=1500)
        for confidence in (None, torch.ones_like(y))
    )
    assert solved.state.strips and not split.state.strips
    objective = solved.problem.objective
    torch.testing.assert_close(objective(solved.x), objective(split.x), atol=0, rtol=1e-4)


def test_a_kernel_too_wide_for_strips_takes_the_split_fit():
    solution = ADMM()(models.deblurring(torch.rand(1, 1, 30, 30), torch.rand(29, 29), 0.01))
    assert solution.converged.all() and not solution.state.strips


def test_an_unknown_boundary_takes_about_the_steps_of_a_periodic_one():
    clean, psf = (
        torch.from_numpy(data.camera()[100:260, 150:310] / 255).float(),
        torchtv.psf.disk(4),
    )
    steps = {}
    for made, assumed in (("periodic", "periodic"), ("reflect", "unknown")):
        y = Blur(psf, made)(clean) + 0.01 * torch.randn_like(clean)
        result, info = torchtv.deblur(y, psf, 1e-3, boundary=assumed, return_info=True)
        assert rms(result, torchtv.deblur(y, psf, 1e-3, boundary=assumed, tol=3e-5)) < 1.5e-3
        steps[assumed] = info.iterations.item()
    assert steps["unknown"] <= 1.4 * steps["periodic"]
