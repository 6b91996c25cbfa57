import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

import torchtv
from tests import oracle
from tests.operators import checks
from torchtv.operators import Mosaic, VaryingBlur
from torchtv.operators.grid import grid_fft, grid_ifft

BOUNDARIES = [*oracle.MODES, "valid"]


def pairs(most):
    return st.tuples(st.integers(1, most), st.integers(1, most))


def blend(x, psfs, boundary):
    """Blur the whole image by each node's psf, and mix the results."""
    total = 0
    for node in np.ndindex(psfs.shape[:2]):
        if boundary == "valid":
            blurred = signal.convolve2d(x, psfs[node], "valid")
        else:
            blurred = ndimage.convolve(x, psfs[node], mode=oracle.MODES[boundary])
        hats = []
        for at, count, n in zip(node, psfs.shape, blurred.shape, strict=False):
            where = np.linspace(0, count - 1, n) if n > 1 else [(count - 1) / 2]
            hats.append(np.interp(where, np.arange(count), np.eye(count)[at]))
        total = total + np.outer(*hats) * blurred
    return total


@pytest.mark.parametrize("boundary", BOUNDARIES)
@given(extra=pairs(20), nodes=pairs(5), size=pairs(6))
def test_equals_a_blend_of_scipys_blurs(boundary, extra, nodes, size):
    rng = np.random.default_rng(0)
    x, psfs = rng.random((2, *np.add(size, extra) - 1)), rng.random((*nodes, 2, *size))
    expected = [blend(x[c], psfs[:, :, c], boundary) for c in range(2)]
    got = VaryingBlur(psfs, boundary)(torch.from_numpy(x))
    np.testing.assert_allclose(got, np.stack(expected), atol=1e-11)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("shape", [(2, 3, 2, 3), (3, 2, 2, 5, 4), (1, 2, 1, 2, 3, 3)])
def test_passes_every_operator_check(boundary, shape):
    x, psfs = torch.randn(1, 2, 7, 6).double(), torch.randn(shape).double()
    blur = VaryingBlur(psfs, boundary)
    checks.check_algebra(blur, x)
    checks.check_derivatives(lambda psfs: VaryingBlur(psfs, boundary), x, psfs)
    checks.check_transforms(blur, x)
    checks.check_module(blur, x)


def test_compiles():
    checks.check_compiles(VaryingBlur(torch.rand(2, 2, 5, 5), "reflect"), torch.rand(9, 9))


@pytest.mark.parametrize("boundary", ["valid", "reflect"])
def test_spectrum_bounds_the_normal_operator(boundary):
    blur, grid = VaryingBlur(torch.rand(3, 3, 3, 3).double() ** 4, boundary), (12, 12)
    z = torch.zeros(1, 1, *grid, dtype=torch.float64)
    spectrum = blur.spectrum(z[..., :11, :10], grid)
    bound = checks.dense(lambda z: grid_ifft(grid_fft(z, grid) * spectrum, grid, z), z)
    matrix = checks.dense(lambda z: blur(z[..., :11, :10]), z)
    assert torch.linalg.eigvalsh(bound - matrix.T @ matrix)[0] >= 0


@pytest.mark.parametrize("boundary", ["unknown", "reflect"])
def test_deblur_reaches_cvxpys_minimiser(boundary):
    image, psfs = oracle.picture(), np.random.default_rng(0).random((2, 3, 3, 3)) ** 2
    size, unit = ((12, 14) if boundary == "unknown" else (10, 12)), psfs.sum((2, 3), keepdims=True)
    mode = boundary.replace("unknown", "valid")
    matrix, u = (
        oracle.matrix_of(lambda e: blend(e, psfs / unit, mode), size),
        oracle.unknown(1, size),
    )
    objective = cp.sum_squares(matrix @ u[0] - image.flatten().numpy()) / 2
    best = oracle.minimise(objective + oracle.regulariser(u, size, "tv", 0.02))
    problem = torchtv.models.deblurring(image[None], VaryingBlur(psfs), 0.02, boundary=boundary)
    assert problem.objective(torchtv.solvers.ADMM()(problem, tol=1e-5).x) == pytest.approx(
        best, 1e-3
    )


def test_a_parameter_gets_the_gradient_of_a_solve():
    image, psfs = oracle.picture(), torch.nn.Parameter(torch.rand(2, 2, 3, 3).double())

    def loss(psfs):
        blur = VaryingBlur(psfs)
        return torchtv.deblur(image, blur, 0.05, regularizer="h1", tol=1e-8).square().sum()

    loss(psfs).backward()
    step = 1e-4 * torch.randn_like(psfs)
    with torch.no_grad():
        change = (loss(psfs + step) - loss(psfs - step)) / 2
    assert (psfs.grad * step).sum().item() == pytest.approx(change.item(), rel=5e-3)


def test_lateral_aberration_magnifies_each_channel_about_the_centre():
    def scene(rows, columns):
        return torch.sin(rows / 3) * torch.cos(columns / 4)

    scales = torch.tensor([1.04, 1.0, 0.97]).double()
    rows, columns = torch.arange(61.0)[:, None] - 30, torch.arange(80.0) - 39.5
    lens = VaryingBlur.lateral_aberration((61, 80), scales)
    got = lens(scene(rows, columns).double().expand(3, -1, -1))
    expected = torch.stack([scene(rows / m, columns / m) for m in scales]).double()
    torch.testing.assert_close(got[:, 4:-4, 4:-4], expected[:, 4:-4, 4:-4], atol=8e-3, rtol=0)


def test_lateral_aberration_adds_a_psf_and_has_gradients():
    x, psf = torch.rand(2, 12, 12).double(), torch.rand(2, 4, 3).double()
    lens = VaryingBlur.lateral_aberration((12, 12), torch.ones(2).double(), psf)
    torch.testing.assert_close(lens(x), torchtv.operators.Blur(psf, "reflect")(x))
    scales = torch.tensor([1.03, 0.98], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda m: VaryingBlur.lateral_aberration((12, 12), m)(x), scales, fast_mode=True
    )


def test_demosaic_undoes_lateral_aberration():
    scene = oracle.picture(1, (40, 40), noise=0).float().expand(3, -1, -1)
    lens = VaryingBlur.lateral_aberration((40, 40), [1.08, 1.0, 0.93])
    mosaic = Mosaic("RGGB")(lens(scene))[0]
    plain, corrected = (torchtv.demosaic(mosaic, "RGGB", psf=psf) for psf in (None, lens))
    assert oracle.rms(corrected, scene) < 0.5 * oracle.rms(plain, scene)


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: VaryingBlur(torch.ones(3, 3)), "rows, columns"),
        (lambda: VaryingBlur(torch.full((2, 2, 3, 3), torch.nan)), "psfs contains NaN"),
        (lambda: VaryingBlur(torch.ones(2, 2, 3, 3, 3))(torch.ones(2, 8, 8)), "does not fit"),
        (lambda: VaryingBlur(torch.ones(2, 2, 5, 5), "valid")(torch.ones(4, 8)), "no valid"),
        (lambda: VaryingBlur.lateral_aberration((500, 500), [2.0, 1.0]), "near 1"),
        (lambda: VaryingBlur.lateral_aberration((500, 500), [0.0]), "positive"),
        (
            lambda: torchtv.deblur(torch.ones(9), VaryingBlur(torch.ones(1, 1, 1, 1)), ndim=1),
            "ndim",
        ),
    ],
)
def test_bad_input_is_named(call, word):
    with pytest.raises(ValueError, match=word):
        call()
