import pytest
import torch
from torch.nn import functional as F

from torchtv.kernels.energies import energies


@pytest.mark.parametrize("pool", [1, 2])
@pytest.mark.parametrize("size", [(6, 6), (11, 45)])
def test_energies_are_pooled_squares_of_a_convolution(size, pool):
    padded, taps = torch.randn(2, 1, *size), torch.randn(3, 1, 5, 5) / 5
    expected = F.avg_pool2d(F.conv2d(padded, taps).square(), pool)
    torch.testing.assert_close(energies(padded, taps, pool), expected)
