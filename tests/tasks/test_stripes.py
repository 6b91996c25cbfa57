import cvxpy as cp
import numpy as np
import PIL.Image
import pytest
import torch
from skimage import data

from torchtv import Stripes, decompose
from torchtv.metrics import psnr

CLEAN = torch.tensor(data.camera()[::4, ::4] / 255).float()


@pytest.mark.parametrize("solver", [None, "chambolle-pock"])
def test_it_is_the_minimiser(solver):
    image, offsets = torch.rand(6, 9).double(), cp.Variable(9)
    u = image.numpy() - cp.vstack([offsets] * 6)
    down = cp.vstack([cp.diff(u, axis=0), np.zeros((1, 9))])
    across = cp.hstack([cp.diff(u, axis=1), np.zeros((6, 1))])
    tv = cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), axis=0))
    cp.Problem(cp.Minimize(3 * cp.sum_squares(offsets) + 0.3 * tv)).solve(cp.CLARABEL)
    stripes = decompose(image, Stripes(0.3, "down"), tol=1e-5, solver=solver)[1]
    np.testing.assert_allclose(stripes, np.tile(offsets.value, (6, 1)), atol=1e-4)


def test_each_image_of_a_batch_has_its_own_direction_and_level():
    down, across = CLEAN + 0.05 * torch.randn(128), CLEAN + 0.02 * torch.randn(128, 1)
    cartoons = decompose(torch.stack([down, 100 * across, CLEAN])[:, None], "stripes")[0][:, 0]
    assert psnr(cartoons[0], CLEAN) > psnr(down, CLEAN) + 10
    torch.testing.assert_close(
        cartoons[1] / 100, decompose(across, "stripes")[0], atol=1e-4, rtol=0
    )
    assert psnr(cartoons[1] / 100, CLEAN) > psnr(across, CLEAN) + 6
    assert psnr(cartoons[2], CLEAN) > 50


def test_wide_bands_under_the_noise():
    bands = 0.5 * torch.sin(torch.arange(256) / 4)[:, None].expand(256, 300)
    stripes = decompose(bands + torch.randn(256, 300), "stripes")[1]
    assert (stripes - bands).std() < 0.3 * bands.std()


def test_strength_and_the_gradient():
    image = (CLEAN[:16, :24] + 0.05 * torch.randn(24)).double()
    weak, strong = (decompose(image, "stripes", strength=s)[1].norm() for s in (0.01, 1))
    assert 0 < weak < 0.7 * strong
    weight = torch.tensor(0.02, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda w: decompose(image, Stripes(w, "down"), tol=1e-6)[1].norm(),
        weight,
        eps=1e-4,
        rtol=0.02,
    )


def test_the_command(cli):
    striped = (0.1 + 0.8 * CLEAN + 0.03 * torch.randn(128)).clamp(0, 1)
    PIL.Image.fromarray((255 * striped).round().byte().numpy()).save("frame.png")
    assert cli("decompose frame.png -o clean.png --model stripes").status == 0
    result = torch.tensor(np.array(PIL.Image.open("clean.png")) / 255)
    assert psnr(result, 0.1 + 0.8 * CLEAN) > psnr(striped, 0.1 + 0.8 * CLEAN) + 8
