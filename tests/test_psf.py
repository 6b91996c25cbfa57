import pickle

import numpy as np
import pytest
import torch
from scipy import ndimage

from torchtv import psf


@pytest.mark.parametrize("sigma", [0.5, 1.0, 2.25])
def test_the_gaussian_is_scipys(sigma):
    kernel = psf.gaussian(sigma)
    impulse = np.zeros(kernel.shape)
    impulse[len(kernel) // 2, len(kernel) // 2] = 1
    expected = ndimage.gaussian_filter(impulse, sigma, mode="constant")
    np.testing.assert_allclose(kernel, expected, atol=1e-7)


def test_an_even_gaussian_peaks_at_half_its_size():
    kernel = psf.gaussian(1, (4, 7))
    assert divmod(int(kernel.argmax()), 7) == (2, 3)


def moments(kernel):
    offsets = torch.stack(
        torch.meshgrid(*[torch.arange(n) - n // 2 for n in kernel.shape], indexing="ij")
    )
    offsets = offsets.flatten(1).to(kernel)
    return (offsets * kernel.flatten()) @ offsets.T


def test_the_disk_and_the_streak_have_the_spread_of_their_shapes():
    torch.testing.assert_close(moments(psf.disk(8)), 16 * torch.eye(2), atol=0.1, rtol=0)
    heading = torch.tensor([-0.5, 3**0.5 / 2])  # 30° anticlockwise goes up and to the right
    expected = 21**2 / 12 * heading[:, None] * heading
    torch.testing.assert_close(moments(psf.motion(21, 30)), expected, atol=0.3, rtol=0)
    torch.testing.assert_close(psf.motion(5).sum(0), torch.tensor([0, 1, 1, 1, 1, 1, 0]) / 5)


@pytest.mark.parametrize("make", [psf.gaussian, psf.disk, psf.motion])
def test_no_width_is_no_blur(make):
    assert make(0).tolist() == [[1.0]]


@pytest.mark.parametrize(
    "make",
    [
        psf.gaussian,
        psf.disk,
        lambda t: psf.motion(3 * t, 20 * t),
        lambda t: psf.from_transfer(psf.cascade(psf.optics(t), psf.sensor(t)), 5),
    ],
)
def test_gradients_reach_the_parameters(make):
    assert torch.autograd.gradcheck(make, torch.tensor(1.3, dtype=torch.float64).requires_grad_())


def test_spot5_is_the_papers_formula_and_can_be_pickled():
    xi, eta = np.meshgrid(np.fft.fftfreq(9), np.fft.fftfreq(8), indexing="ij")
    expected = np.exp(-4 * np.pi * (0.14 * abs(xi) + 0.58 * np.hypot(xi, eta)))
    expected *= np.sinc(2 * xi) * np.sinc(2 * eta) * np.sinc(xi)
    kernel = psf.from_transfer(pickle.loads(pickle.dumps(psf.spot5())), (9, 8))
    np.testing.assert_allclose(np.fft.fft2(np.fft.ifftshift(kernel)), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: psf.gaussian(-1), "sigma"),
        (lambda: psf.gaussian(1e9), "sigma"),
        (lambda: psf.gaussian(1, 0), "size"),
        (lambda: psf.gaussian(1, 2.5), "size"),
        (lambda: psf.gaussian(1, "big"), "size"),
        (lambda: psf.disk(float("nan")), "radius"),
        (lambda: psf.motion(3, float("inf")), "angle"),
        (lambda: psf.drift(1), "displacement"),
        (lambda: psf.from_transfer(lambda r, c: torch.ones(3, 2), 5), "transfer function"),
    ],
)
def test_bad_input_is_named(call, name):
    with pytest.raises((ValueError, TypeError), match=name):
        call()
