import numpy as np
import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio

from torchtv.metrics import psnr, rmse


def test_equals_scikit_image_on_integers_and_on_any_peak():
    first, second = np.random.default_rng(0).integers(0, 256, (2, 9, 8, 3), dtype=np.uint8)
    expected = pytest.approx(peak_signal_noise_ratio(first, second), abs=1e-4)
    assert float(psnr(first, second)) == expected
    assert float(psnr(first, second / 255)) == expected
    assert float(psnr(1.0 * first, 1.0 * second, peak=255)) == expected


def test_a_batch_has_one_value_for_each_image():
    errors = torch.tensor([0.1, 0.0]).reshape(2, 1, 1, 1).expand(2, 3, 4, 5)
    torch.testing.assert_close(rmse(errors, 0 * errors), torch.tensor([0.1, 0.0]))
    torch.testing.assert_close(psnr(errors, 0 * errors), torch.tensor([20, torch.inf]))


def test_shapes_are_not_broadcast():
    with pytest.raises(ValueError, match="one shape"):
        psnr(torch.ones(3, 4, 4), torch.ones(4, 4))
