import math

import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline

from tests.operators import checks
from tests.scenes import pixels
from torchtv import psf
from torchtv.operators import Decimation, SpectralWindow
from torchtv.operators.filters.transfer import spline_projection


def wave(positions, cycles, shape):
    return torch.cos(
        2 * math.pi * positions.double() @ (torch.tensor(cycles) / torch.tensor(shape)).double() + 1
    )


@pytest.mark.parametrize("factor", [1, 2, 3])
@pytest.mark.parametrize("shape", [(4, 6), (5, 3)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_decimation_has_orthogonal_rows(factor, shape, dtype):
    A = Decimation(shape, factor)
    checks.check_algebra(A, torch.randn(A.fine, dtype=dtype))


def test_decimation_is_an_operator():
    A, x = Decimation((3, 4), 2), torch.randn(2, 6, 8, dtype=torch.float64)
    checks.check_derivatives(lambda: A, x)
    checks.check_transforms(A, x)
    checks.check_module(A, x)
    checks.check_compiles(A, x)


@pytest.mark.parametrize("factor", [2, 3])
def test_slow_waves_pass_at_the_coarse_centres_and_quick_ones_do_not(factor):
    shape = (8, 7)
    slow, quick = (wave(pixels(shape, factor), cycles, shape) for cycles in ((3, -2), (5, 1)))
    expected = wave(pixels(shape), (3, -2), shape)
    close = {"atol": 1e-5, "rtol": 0}
    torch.testing.assert_close(Decimation(shape, factor)(slow + quick), expected, **close)
    torch.testing.assert_close(SpectralWindow(slow.shape, factor)(slow + quick), slow, **close)


def test_the_prolate_window_keeps_the_band_and_rings_less():
    ideal, prolate = (SpectralWindow((65, 65), 2, kind).psf for kind in ("ideal", "prolate"))
    gain = torch.fft.fft2(prolate).abs()
    assert float(gain[0, 0]) == pytest.approx(1)
    assert gain[17:-16].max() < 1e-12 < gain[16, 0]
    assert prolate.abs().sum() < 0.6 * ideal.abs().sum()


def test_the_spline_projection_solves_the_posters_normal_equations():
    x = np.arange(-16, 16, 1 / 64)
    splines = np.stack(
        [BSpline.basis_element(np.arange(-2, 3) + k, False)(x) for k in range(-12, 13)]
    )
    splines = np.nan_to_num(splines)
    box = np.r_[0.5, np.ones(95), 0.5] / 96
    nearest = np.linalg.lstsq(splines.T, np.convolve(splines[12], box, "same"))[0]
    kernel = psf.from_transfer(spline_projection(psf.drift((0, 1.5))), (1, 25))
    np.testing.assert_allclose(kernel[0], nearest, atol=1e-4)
