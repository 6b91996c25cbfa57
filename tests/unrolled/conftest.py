import pytest
import skimage.data
import torch


@pytest.fixture(scope="session")
def camera():
    return torch.tensor(skimage.data.camera()[90:250:2, 180:340:2] / 255).float()[None, None]


@pytest.fixture(scope="session")
def astronaut():
    crop = skimage.data.astronaut()[60:188, 160:288] / 255
    # Halved by means, as a sensor would: dropping pixels would alias.
    return torch.nn.functional.avg_pool2d(torch.tensor(crop).float().movedim(-1, 0), 2)[
        None
    ].contiguous()
