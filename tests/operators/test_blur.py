import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal

from torchtv.operators import Blur

MODES = {"periodic": "wrap", "reflect": "reflect", "replicate": "nearest", "zero": "constant"}
sizes = st.tuples(st.integers(1, 13), st.integers(1, 13))


@pytest.mark.parametrize("boundary", MODES)
@settings(max_examples=60)
@given(shape=sizes, size=sizes)
def test_equals_scipy(boundary, shape, size):
    # scipy's own reflection goes wrong when a kernel spans the image several times.
    size = np.minimum(size, 2 * np.array(shape))
    rng = np.random.default_rng(0)
    x, psf = rng.random(shape), rng.random(size)
    expected = ndimage.convolve(x, psf, mode=MODES[boundary])
    np.testing.assert_allclose(Blur(psf, boundary)(torch.from_numpy(x)), expected, atol=1e-11)


@given(extra=sizes, size=sizes)
def test_valid_equals_scipy(extra, size):
    rng = np.random.default_rng(0)
    x, psf = rng.random(np.add(size, extra) - 1), rng.random(size)
    expected = signal.convolve2d(x, psf, mode="valid")
    np.testing.assert_allclose(Blur(psf, "valid")(torch.from_numpy(x)), expected, atol=1e-11)


def test_no_stale_transform_after_the_psf_changes():
    blur, x = Blur(torch.nn.Parameter(torch.rand(5, 5))), torch.rand(8, 8)
    with torch.no_grad():
        before = blur(x)
        blur.psf.data.mul_(2)
        torch.testing.assert_close(blur(x), 2 * before)
        torch.testing.assert_close(blur.double()(x.double()).float(), 2 * before)


def test_half_precision_and_autocast_compute_in_float32():
    blur, x = Blur(torch.rand(5, 5)), torch.rand(8, 8).bfloat16()
    with torch.autocast("cpu"):
        assert torch.equal(blur(x), blur(x.float()).bfloat16())


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="psf contains NaN"):
        Blur([[float("nan")]])
    with pytest.raises(ValueError, match="boundary"):
        Blur([[1.0]], "wrap")
    with pytest.raises(ValueError, match="psf"):
        Blur(torch.ones(3, 2, 2))(torch.ones(1, 5, 5))
    with pytest.raises(ValueError, match="no valid pixel"):
        Blur(torch.ones(6, 2), "valid")(torch.ones(5, 5))
