import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from skimage import data

from torchtv.noise import estimate_gain, estimate_level, estimate_sigma

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def camera():
    return torch.tensor(data.camera() / 255, dtype=torch.float32)[None, None]


def blurred(images, width):
    return torch.tensor(gaussian_filter(images.numpy(), (0, 0, width, width)))


@pytest.mark.parametrize("sigma", [0.02, 0.05, 0.2])
def test_white_noise(camera, sigma, device):
    noisy = (camera + sigma * torch.randn_like(camera)).to(device)
    assert estimate_sigma(noisy).item() == pytest.approx(sigma, rel=0.04)


def test_faint_noise_on_a_blurred_image(camera):
    noisy = blurred(camera, 1.5) + 0.002 * torch.randn_like(camera)
    assert estimate_sigma(noisy).item() == pytest.approx(0.002, rel=0.06)


def test_fine_texture_over_most_of_the_image_is_not_noise():
    rows, columns = torch.meshgrid(torch.arange(256.0), torch.arange(256.0), indexing="ij")
    texture = 0.2 * torch.sin(2.5 * rows + 2.2 * columns) + 0.1 * torch.randn(256, 256)
    image = texture * (columns > 50) + 0.02 * torch.randn(256, 256)
    assert estimate_sigma(image[None, None]).item() == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize("width", [0.5, 0.7])
def test_correlated_noise(camera, width):
    noise = blurred(torch.randn_like(camera), width)
    noisy = camera + 0.05 * noise / noise.std()
    assert estimate_sigma(noisy).item() == pytest.approx(0.05, rel=0.15)


@pytest.mark.parametrize("gain", [0.002, 0.05, 1.0])
def test_photon_noise_in_a_dark_image(camera, gain):
    clean = camera**3
    noisy = gain * torch.poisson(clean / gain)
    assert estimate_gain(noisy).item() == pytest.approx(gain, rel=0.08)
    assert estimate_sigma(noisy).item() == pytest.approx((noisy - clean).std().item(), rel=0.15)


def test_gain_ignores_a_black_level_and_read_noise(camera):
    noisy = 0.02 * torch.poisson(camera / 0.02) + 0.3 + 0.03 * torch.randn_like(camera)
    assert estimate_gain(noisy).item() == pytest.approx(0.02, rel=0.1)


def test_gain_of_a_flat_field():
    noisy = 3 * torch.poisson(torch.full((1, 1, 128, 128), 20.0))
    assert estimate_gain(noisy).item() == pytest.approx(3, rel=0.08)


def test_clipped_and_padded_areas_are_left_out(camera):
    noisy = (1.4 * camera + 0.04 * torch.randn_like(camera)).clamp(0, 1)
    noisy = torch.nn.functional.pad(noisy, (101, 99, 50, 50))
    assert estimate_sigma(noisy).item() == pytest.approx(0.04, rel=0.15)


def test_rounding_counts_as_noise():
    ramp = torch.linspace(50, 200, 256).expand(1, 1, 256, 256)
    noisy = (ramp + 0.6 * torch.randn(ramp.shape)).round()
    assert estimate_sigma(noisy).item() == pytest.approx((0.6**2 + 1 / 12) ** 0.5, rel=0.06)


def test_a_drawing_has_no_noise():
    phantom = torch.tensor(data.shepp_logan_phantom())[None, None]
    assert estimate_sigma(phantom).item() < 1e-4


@pytest.mark.parametrize("size", [(4000,), (1, 4000), (24, 24, 24), (2, 64, 64)])
def test_signals_and_volumes(size):
    steps = (torch.arange(size[-1]) > size[-1] / 2.3).float()
    noisy = steps + 0.1 * torch.randn(1, 2, *size)
    assert estimate_sigma(noisy, len(size)).item() == pytest.approx(0.1, rel=0.08)


def test_complex_noise_is_measured_by_its_modulus(camera):
    noisy = camera * (1 + 1j) + 0.1 * torch.randn(camera.shape, dtype=torch.complex64)
    assert estimate_sigma(noisy).item() == pytest.approx(0.1, rel=0.04)


@pytest.mark.parametrize("missing", [0.01, 0.6])
def test_only_valid_samples_count(camera, missing):
    valid = torch.rand(camera.shape) > missing
    noisy = torch.where(valid, camera + 0.05 * torch.randn_like(camera), np.nan)
    assert estimate_sigma(noisy, valid=valid).item() == pytest.approx(0.05, rel=0.08)


def test_levels_of_other_kinds_of_noise(camera):
    laplace = torch.distributions.Laplace(0, 0.05).sample(camera.shape)
    assert estimate_level(camera + laplace, "laplace").item() == pytest.approx(0.05, rel=0.08)
    uniform = 0.2 * torch.rand_like(camera) - 0.1
    assert estimate_level(camera + uniform, "uniform").item() == pytest.approx(0.1, rel=0.08)
    speckled = torch.where(torch.rand_like(camera) < 0.2, torch.rand_like(camera).round(), camera)
    expected = (speckled - camera).abs().mean().item()
    assert estimate_level(speckled, "impulse").item() == pytest.approx(expected, rel=0.12)


@given(size=st.lists(st.integers(1, 20), min_size=1, max_size=3), power=st.integers(-9, 9))
def test_any_size_scales_with_the_image_whatever_the_batch(size, power):
    images = torch.rand(2, 2, *size, generator=torch.Generator().manual_seed(0))
    scales = torch.tensor([10.0**power, 0]).reshape(2, *[1] * (1 + len(size)))
    for estimate in (estimate_sigma, estimate_gain):
        alone = estimate(images[:1], len(size)).item()
        together = estimate(images * scales, len(size))
        assert together.tolist() == pytest.approx([alone * 10.0**power, 0], rel=2e-3, abs=0)


def test_empty_batches_half_precision_and_autocast(camera):
    assert estimate_sigma(torch.empty(0, 3, 8, 8)).shape == (0,)
    noisy = camera + 0.1 * torch.randn_like(camera)
    with torch.autocast("cpu"):
        assert estimate_sigma(noisy.half()).item() == pytest.approx(0.1, rel=0.04)


def test_bad_input_is_named():
    image = torch.rand(1, 1, 8, 8)
    with pytest.raises(ValueError, match="ndim"):
        estimate_sigma(image[0])
    with pytest.raises(TypeError, match="floating"):
        estimate_sigma(image.byte())
    with pytest.raises(ValueError, match="NaN"):
        estimate_sigma(image / 0)
    with pytest.raises(ValueError, match="valid"):
        estimate_sigma(image, valid=torch.ones(3, 3, dtype=torch.bool))
    with pytest.raises(ValueError, match="noise"):
        estimate_level(image, "pink")
