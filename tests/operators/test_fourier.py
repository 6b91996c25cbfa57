import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, eigsh

from tests.operators import checks
from torchtv import simulate
from torchtv.operators import FourierSampling, SplineSampling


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


SAMPLERS = pytest.mark.parametrize("make", [FourierSampling, SplineSampling])


@SAMPLERS
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_nodes_their_neighbours_their_copies_and_their_periods_give_the_pixels(make, dtype):
    image, nodes = torch.randn(6, 7, dtype=dtype), simulate.grid((6, 7)).to(dtype)
    far = nodes + torch.tensor([-6.0, 7000.0])
    positions = torch.stack([nodes, nodes, nodes.nextafter(far), nodes.nextafter(-far), far])
    values = make(positions.requires_grad_(), (6, 7))(image)
    torch.testing.assert_close(values, image.expand(5, 6, 7), atol=1e-4, rtol=0)
    (slopes,) = torch.autograd.grad(values.sum(), positions)
    torch.testing.assert_close(slopes, slopes[:1].expand_as(slopes), atol=1e-3, rtol=0)


@SAMPLERS
def test_moved_positions_leave_no_stale_cache(make):
    positions, x = torch.nn.Parameter(scattered(9)), torch.randn(4, 5, dtype=torch.float64)
    A = make(positions, (4, 5))
    with torch.no_grad():
        A.normal(x), A.norm(x.shape)
        positions *= 0.1
        fresh = make(positions.clone(), (4, 5))
        torch.testing.assert_close(A.normal(x), fresh.normal(x))
        assert A.norm(x.shape) == fresh.norm(x.shape)


@SAMPLERS
def test_an_empty_batch_and_no_positions(make):
    A, blind = make(scattered(9), (4, 5)), make(torch.ones(0, 2), (4, 5))
    assert A.H(A(torch.ones(0, 3, 4, 5))).shape == (0, 3, 4, 5)
    assert torch.equal(blind.H(blind(torch.ones(4, 5))), torch.zeros(4, 5))


@SAMPLERS
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_forked_workers_and_threads_agree(make):
    A, images = make(scattered(3000), (24, 25)), torch.randn(4, 24, 25)

    def apply(image):
        return A.H(A(image))

    expected = [apply(image) for image in images]
    forked = {"num_workers": 1, "multiprocessing_context": "fork", "timeout": 60}
    loader = torch.utils.data.DataLoader(images, None, collate_fn=apply, **forked)
    torch.testing.assert_close(list(loader), expected)
    # After the fork: a thread that is ending holds a lock of MKL's, which a child would inherit.
    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(list(pool.map(apply, images)), expected)


def test_the_quick_norm_of_a_large_grid_is_an_upper_bound():
    shape = (130, 131)
    A = SplineSampling(simulate.grid(shape) + simulate.coloured_noise(shape, 0.2), shape)
    matrix = LinearOperator(
        (130 * 131,) * 2,
        lambda v: A.normal(torch.from_numpy(v).reshape(shape)).flatten(),
        dtype=float,
    )
    largest = eigsh(matrix, 1, tol=1e-3, return_eigenvectors=False)[0]
    assert largest < A.norm(shape) ** 2 < 1.4 * largest
