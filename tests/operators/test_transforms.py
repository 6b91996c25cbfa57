import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

from tests.operators import checks
from torchtv.operators import BlockDCT, Gradient, Wavelet
from torchtv.operators.differences.neumann import laplacian_filter
from torchtv.operators.transforms.dct import JpegTransform

sizes = st.tuples(st.integers(1, 21), st.integers(1, 21))

# JPEG 2000's analysis filters, from the centre outwards.
SMOOTH = [0.6029490182363579, 0.2668641184428723, -0.07822326652898785, -0.01686411844287495]
SMOOTH += [0.02674875741080976]
DETAIL = [1.115087052456994, -0.5912717631142470, -0.05754352622849957, 0.09127176311424948]

OPERATORS = {
    "dct": (BlockDCT(), (2, 16, 8)),
    "cut dct": (BlockDCT(4), (7, 9)),
    "jpeg": (JpegTransform([(8, 8), (8, 8)], [(1, 1), (1, 2)]), (2, 8, 16)),
    "wavelet": (Wavelet(3), (2, 7, 10)),
    "volume wavelet": (Wavelet(2, ndim=3), (3, 4, 5)),
    "synthesis": (Wavelet(2).inverse, (6, 9)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_passes_every_operator_check(name):
    operator, shape = OPERATORS[name]
    x = torch.randn(shape, dtype=torch.float64)
    checks.check_algebra(operator, x)
    checks.check_algebra(operator, torch.randn(shape, dtype=torch.complex128))
    checks.check_derivatives(lambda: operator, x)
    checks.check_transforms(operator, x)
    checks.check_module(operator, x)


@pytest.mark.parametrize(
    "operator", [BlockDCT(4), Wavelet(1), JpegTransform([(8, 8)], [(1, 1)])], ids=str
)
def test_compiles(operator):
    checks.check_compiles(operator, torch.randn(1, 8, 8))


@given(shape=sizes, size=st.integers(1, 9))
def test_block_dct_equals_scipy_on_each_block(shape, size):
    x = np.random.default_rng(0).random(shape)
    expected = np.empty_like(x)
    for i, j in np.ndindex(*-(-np.array(shape) // size)):
        block = np.s_[i * size : (i + 1) * size, j * size : (j + 1) * size]
        expected[block] = fft.dctn(x[block], norm="ortho")
    np.testing.assert_allclose(BlockDCT(size)(torch.from_numpy(x)), expected, atol=1e-12)


@given(shape=sizes, levels=st.integers(1, 6))
def test_wavelet_equals_the_filter_bank_and_inverts(shape, levels):
    x = np.random.default_rng(0).random(shape)
    expected = corner = x.copy()
    for _ in range(levels):
        for view in (corner, corner.T):
            if len(view) > 1:
                smooth, detail = (
                    ndimage.convolve1d(view, [*taps[:0:-1], *taps], 0, mode="mirror")
                    for taps in (SMOOTH, DETAIL)
                )
                view[:] = np.concatenate([smooth[::2] * 2**0.5, detail[1::2] / 2**0.5])
        corner = corner[: (corner.shape[0] + 1) // 2, : (corner.shape[1] + 1) // 2]
    wavelet = Wavelet(levels)
    coefficients = wavelet(torch.from_numpy(x))
    np.testing.assert_allclose(coefficients, expected, atol=1e-10)
    np.testing.assert_allclose(wavelet.inverse(coefficients), x, atol=1e-12)


@given(size=st.lists(st.integers(1, 9), min_size=1, max_size=3))
def test_laplacian_filter_by_the_eigenvalues_is_the_laplacian(size):
    x = torch.randn(2, 2, *size, dtype=torch.float64)
    torch.testing.assert_close(laplacian_filter(x, lambda e: e), Gradient(len(size)).normal(x))


@pytest.mark.parametrize(
    ("make", "word"),
    [
        (lambda: BlockDCT(0), "size"),
        (lambda: Wavelet(1.5), "levels"),
        (lambda: Wavelet(ndim=4), "ndim"),
        (lambda: Wavelet()(torch.ones(4)), "axes"),
        (lambda: BlockDCT()(torch.ones(8)), "axes"),
    ],
)
def test_bad_input_is_named(make, word):
    with pytest.raises(ValueError, match=word):
        make()
