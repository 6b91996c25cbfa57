import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.transform import radon

from benchmarks import phantoms
from tests.operators import checks
from torchtv.operators import FanBeam, Radon
from torchtv.operators.grid import grid_fft, grid_ifft
from torchtv.operators.projectors.offsets import LessOffsets
from torchtv.operators.projectors.rays import Rays

ANGLES = torch.tensor([0, 0.3, math.pi / 4, 1.2, math.pi / 2, 2.5, 4.0, -0.9], dtype=torch.float64)
SHAPES = phantoms.ellipses(np.random.default_rng(0), 8)
PROJECTORS = [Radon(ANGLES, (6, 9), 11, 4.3), FanBeam(ANGLES, (9, 6), 10, 14, 5, 1.3)]


def distance(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("side", [96, 97])
def test_radon_is_scikit_images(side):
    image, angles = phantoms.drawn(SHAPES, side, 44).astype(float), ANGLES.numpy()
    found, expected = (
        Radon(angles, image.shape)(torch.tensor(image)),
        radon(image, np.degrees(angles)),
    )
    assert distance(found, expected.T) < 3e-3
    np.testing.assert_allclose(found[[0, 4]], expected.T[[0, 4]], atol=1e-9)


def test_both_give_the_closed_form_for_ellipses():
    image, angles = torch.tensor(phantoms.drawn(SHAPES, 128, 60)), ANGLES.numpy()[:, None]
    along = np.arange(170) - 80.4
    expected = phantoms.integrals(SHAPES, angles, along, 60)
    assert distance(Radon(ANGLES, (128, 128), 170, 80.4)(image), expected) < 0.01
    # Each ray from its two ends, as (x, y) with y downwards.
    outwards, sideways = (
        np.stack([np.sin(angles), np.cos(angles)]),
        np.stack([np.cos(angles), -np.sin(angles)]),
    )
    source = 150 * outwards
    way = source - (-70 * outwards + 1.2 * along * sideways)
    directions = np.arctan2(*way)
    distances = source[0] * np.cos(directions) - source[1] * np.sin(directions)
    expected = phantoms.integrals(SHAPES, directions, distances, 60)
    assert distance(FanBeam(ANGLES, (128, 128), 170, 150, 70, 1.2, 80.4)(image), expected) < 0.01


@given(
    st.tuples(st.integers(1, 20), st.integers(1, 20)),
    st.integers(1, 40),
    st.sampled_from([None, -30.0, 0.5, 7.25, 1e6]),
    st.booleans(),
)
def test_the_kernels_are_the_plain_path(shape, detectors, center, is_fan):
    angles = torch.cat([ANGLES, 6 * torch.rand(3)])
    geometry = (25, 9, 0.8) if is_fan else ()
    A = (FanBeam if is_fan else Radon)(angles, shape, detectors, *geometry, center)
    x, y = torch.randn(2, *shape).double(), torch.randn(2, len(angles), detectors).double()
    rays = Rays.of(*A._tensors(x), shape)
    torch.testing.assert_close(A(x), rays.project(x))
    torch.testing.assert_close(A.H(y), rays.back_project(y))


@pytest.mark.parametrize("A", PROJECTORS, ids=["parallel", "fan"])
def test_they_are_operators_like_the_others(A):
    x = torch.randn(A.shape, dtype=torch.float64)
    checks.check_algebra(A, x)
    checks.check_transforms(A, x)
    checks.check_module(A, x)
    torch.testing.assert_close(A(x + 2j * x), A(x) * (1 + 2j))
    assert A(x.expand(0, 3, *A.shape)).shape == (0, 3, len(ANGLES), A.detectors)


def test_a_projector_compiles():
    checks.check_compiles(PROJECTORS[0], torch.randn(6, 9, dtype=torch.float64))


@pytest.mark.parametrize("A", PROJECTORS, ids=["parallel", "fan"])
def test_the_spectrum_is_a_bound_and_a_ramp(A):
    z = torch.zeros(10, 12, dtype=torch.float64)
    spectrum = A.spectrum(z[: A.shape[0], : A.shape[1]], z.shape)
    basis = torch.eye(z.numel(), dtype=z.dtype).reshape(-1, *z.shape)
    whitened = grid_ifft(grid_fft(basis, z.shape) / spectrum.sqrt(), z.shape, z)
    norm = torch.linalg.matrix_norm(A(whitened[:, : A.shape[0], : A.shape[1]]).flatten(1), 2)
    assert 0.8 < norm <= 1 and spectrum[0, 0] > 4 * spectrum[5, 6]


def test_gradients_by_the_geometry_are_finite_differences():
    x, numbers = torch.randn(2, 6, 9).double(), torch.tensor([14, 5, 1.3, 4.3]).double()
    angles = ANGLES[[1, 3, 5, 6, 7]]
    checks.check_derivatives(lambda a, c: Radon(a, (6, 9), 11, c), x, angles, numbers[3])
    checks.check_derivatives(lambda a, *rest: FanBeam(a, (6, 9), 10, *rest), x, angles, *numbers)


def test_rays_through_the_pixels_take_the_mean_of_both_slopes():
    x, geometry = torch.randn(6, 9).double(), torch.tensor([0.0, 4.0]).double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda g: Radon(g[:1], (6, 9), 12, g[1])(x), geometry, atol=1e-4
    )


def test_the_offsets_are_those_of_least_squares():
    residual, trust = torch.randn(5, 3).double(), torch.rand(5, 3).double()
    spread = torch.tensor([[0.1, 1.0, 30.0]]).double()
    less = LessOffsets.of(spread, trust)
    for r, c, s, left in zip(residual.T, trust.T, spread.T, less(residual).T, strict=True):
        _, least, *_ = np.linalg.lstsq(np.r_[c, 1 / s][:, None], np.r_[c * r, 0])
        assert float((c * left).square().sum()) == pytest.approx(least.item())
    checks.check_algebra(less, residual)
    checks.check_derivatives(LessOffsets, residual, less.shares)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Radon(np.arange(180), (8, 8)), "degrees"),
        (lambda: Radon(30, (8, 8)), "one real number for each view"),
        (lambda: Radon([0, math.nan], (8, 8)), "angles contains NaN"),
        (lambda: Radon(ANGLES, (8, 8), 0), "detectors"),
        (lambda: Radon(ANGLES, (8, 8), center=[1, 2]), "center must be one"),
        (lambda: Radon(ANGLES, (9, 9))(torch.zeros(9, 8)), r"expected \(..., 9, 9\)"),
        (lambda: Radon(ANGLES, (9, 9)).H(torch.zeros(9, 8)), "swapped"),
        (lambda: FanBeam(ANGLES, (64, 64), 64, 20, 20), "source inside the image"),
        (lambda: FanBeam(ANGLES, (64, 64), 64, 99, -20), "detector_distance"),
        (lambda: FanBeam(ANGLES, (64, 64), 64, 99, 20, 0), "pitch"),
    ],
)
def test_bad_geometry_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
