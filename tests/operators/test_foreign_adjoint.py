"""An adjoint that is slightly off is refused with advice, and the advice works."""

import math
import re

import numpy as np
import pytest
import torch
from skimage.transform import iradon, radon

import torchtv
from torchtv.operators import Linear

ANGLES = np.linspace(0, 180, 10, endpoint=False)
SCALE = 2 * len(ANGLES) / math.pi


def project(image):
    return torch.from_numpy(radon(image.numpy(), ANGLES, circle=False))


def back(scale, filter_name=None):
    return lambda y: (
        scale * torch.from_numpy(iradon(y.numpy(), ANGLES, 24, filter_name, circle=False))
    )


def test_following_the_advice_restores_from_scikit_images_projector():
    image = torch.zeros(24, 24, dtype=torch.float64)
    image[6:15, 8:18], image[9:12, 11:14] = 1, 0.4
    sinogram = project(image)
    with pytest.raises(ValueError, match="multiply it by") as refusal:
        torchtv.restore(sinogram, Linear(project, back(1)), 0.05)
    scale = float(re.search(r"by ([\d.]+)", str(refusal.value))[1])
    assert scale == pytest.approx(SCALE, rel=0.02)
    with pytest.raises(ValueError, match="approximate=True"):
        torchtv.restore(sinogram, Linear(project, back(scale)), 0.05)
    found = torchtv.restore(
        sinogram, Linear(project, back(scale), approximate=True), 0.05, tol=0.01
    )
    assert (found - image).norm() < 0.2 * (back(1, "ramp")(sinogram) - image).norm()


@pytest.mark.parametrize(
    ("adjoint", "message"), [(back(1), "multiply it by"), (back(SCALE, "ramp"), "not the inverse")]
)
def test_what_is_far_off_is_refused_all_the_same(adjoint, message):
    with pytest.raises(ValueError, match=message):
        torchtv.restore(
            project(torch.rand(24, 24)), Linear(project, adjoint, approximate=True), 1.0
        )
