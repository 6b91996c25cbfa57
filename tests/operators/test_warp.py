import numpy as np
import pytest
import torch
from scipy import ndimage

from torchtv.operators import Warp


def test_a_homography_samples_as_scipy_does():
    image = torch.rand(9, 11).double()
    transforms = torch.eye(3).double() + 0.02 * torch.randn(2, 3, 3)
    frames = Warp(transforms, (9, 11), frame_shape=(5, 6))(image)
    for frame, transform in zip(frames, transforms.numpy(), strict=True):
        moved = np.tensordot(transform, [*np.indices((5, 6)), np.ones((5, 6))], 1)
        padded = np.pad(image, 40, "symmetric")
        expected = ndimage.map_coordinates(padded, moved[:2] / moved[2] + 40)
        np.testing.assert_allclose(frame, expected, atol=1e-9)


@pytest.mark.parametrize("shape", [(2, 3, 3), (2, 3)])
def test_gradients_reach_the_transforms(shape):
    transforms = (torch.eye(*shape[-2:]) + 0.03 * torch.randn(shape)).double().requires_grad_()
    image = torch.rand(2, 5, 6).double().requires_grad_()
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda x, t: Warp(t, (5, 6))(x), (image, transforms), fast_mode=True)


def test_other_shapes_are_refused():
    with pytest.raises(ValueError, match=r"\(F, 3, 3\)"):
        Warp(torch.zeros(4, 2), (5, 6))
