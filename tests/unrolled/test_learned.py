import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchtv
import unrolled
from torchtv import models, psf, simulate
from torchtv.extend import data_step
from torchtv.metrics import psnr
from torchtv.operators import Blur, Mosaic, SplineSampling

TASKS = ("denoise", "deblur", "demosaic", "resample")
KERNEL = psf.motion(6.0, 20.0)


def inputs(task, image):
    """A task's inputs for a `(B, 3, H, W)` image, without noise."""
    shape = image.shape[-2:]
    if task == "resample":
        positions = simulate.grid(shape) + simulate.coloured_noise(shape, 0.3, 4)
        return SplineSampling(positions, shape, "reflect")(image), positions, shape
    if task == "deblur":
        return Blur(KERNEL, "reflect")(image), KERNEL
    return (Mosaic("GBRG")(image), "GBRG") if task == "demosaic" else (image,)


def small(task):
    return unrolled.untrained(task, width=4, steps=2)


@pytest.mark.parametrize("task", TASKS)
@settings(max_examples=4)
@given(st.integers(3, 11), st.integers(3, 11), st.sampled_from([1e-6, 255.0]))
def test_any_size_scale_and_batch(task, height, width, scale):
    net, (data, *others) = small(task), inputs(task, torch.rand(2, 3, height, width))
    sigma = torch.tensor([0.02, 0.1])
    expected = net(data, *others, sigma=sigma)
    assert expected.shape == (2, 3, height, width)
    scaled = net(scale * data, *others, sigma=scale * sigma) / scale
    torch.testing.assert_close(scaled, expected, atol=1e-4, rtol=0)
    torch.testing.assert_close(net(data[1], *others, sigma=0.1), expected[1], atol=1e-4, rtol=0)


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("sigma", [None, 0.1])
def test_a_flat_colour_stays_flat_with_finite_gradients(task, sigma):
    flat = torch.tensor([0.9, 0.1, 0.4]).reshape(1, 3, 1, 1).expand(1, 3, 13, 11)
    data, *others = inputs(task, flat)
    data = data.clone().requires_grad_()
    result = unrolled.pretrained(task)(data, *others, sigma=sigma)
    torch.testing.assert_close(result, flat, atol=1e-4, rtol=0)
    assert torch.autograd.grad(result.sum(), data)[0].isfinite().all()


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("grey", [False, True])
def test_shipped_nets_beat_automatic_tv(task, grey, astronaut):
    clean = astronaut.mean(1, keepdim=True) if grey and task != "demosaic" else astronaut
    data, *others = inputs(task, clean)
    sigma = 0.0 if grey and task == "demosaic" else 0.03
    data = data + sigma * torch.randn_like(data)
    with torch.no_grad():
        net, tv = (
            psnr(method(data, *others, sigma=sigma), clean)
            for method in (unrolled.pretrained(task), getattr(torchtv, task))
        )
    assert net > tv + 0.3


def test_shipped_files_are_small():
    files = Path(torchtv.__file__).parent.rglob("*.safetensors")
    assert 0 < max(file.stat().st_size for file in files) < 10**6


@pytest.mark.parametrize("pattern", ["RGGB", "GRBG", "GBRG", "BGGR", "xtrans", "CYYM"])
def test_demosaicking_keeps_the_samples_and_beats_its_start(astronaut, pattern):
    clean = astronaut[..., :47, :45]
    mosaic = Mosaic(pattern)(clean)
    result = unrolled.pretrained("demosaic")(mosaic, pattern)
    torch.testing.assert_close(Mosaic(pattern)(result), mosaic, atol=1e-5, rtol=0)
    assert psnr(result, clean) > psnr(models.demosaicing(mosaic, pattern).start, clean) + 1


def test_containers_and_types_follow_the_tasks(astronaut, device):
    net = unrolled.pretrained("denoise")
    levels = (255 * astronaut[0, :, :15, :14]).byte()
    expected = net(levels / 255, sigma=0.1).detach()
    array = net(np.asfortranarray(levels.movedim(0, -1).numpy()), sigma=0.1)
    np.testing.assert_allclose(array, expected.movedim(0, -1), atol=1e-6)
    for dtype, tolerance in ((torch.float64, 1e-5), (torch.float16, 2e-3)):
        result = net((levels / 255).to(device, dtype), sigma=0.1)
        assert result.dtype == dtype
        torch.testing.assert_close(result.float().cpu(), expected, atol=tolerance, rtol=0)
    for twin in (copy.deepcopy(net), pickle.loads(pickle.dumps(net))):
        torch.testing.assert_close(twin(levels, sigma=0.1), expected)
    for shape in ((1, 1), (1, 9), (5, 6, 7), (0, 3, 8, 8)):
        assert net(torch.rand(shape)).shape == shape


def test_sigma_is_estimated_and_zero_changes_nothing(camera):
    net, noisy = unrolled.pretrained("denoise"), camera + 0.08 * torch.randn_like(camera)
    assert psnr(net(noisy), camera) > psnr(net(noisy, sigma=0.08), camera) - 0.3
    torch.testing.assert_close(net(noisy, sigma=0), noisy)


def test_gradients_reach_data_psf_and_sigma():
    net = small("deblur").double()
    leaves = [torch.rand(s, dtype=torch.float64, requires_grad=True) for s in ((5, 6), (3, 3), ())]
    assert torch.autograd.gradcheck(lambda y, k, s: net(y, k, sigma=s), leaves, fast_mode=True)


def test_the_data_step_of_a_periodic_blur_is_wieners_filter():
    data, z = torch.rand(2, 1, 1, 12, 12, dtype=torch.float64)
    problem = models.deblurring(data, KERNEL, 0.0, boundary="periodic")
    matrix = problem.fit.operator(torch.eye(144).double().reshape(144, 1, 12, 12)).flatten(1).T
    normal = matrix.T @ matrix + 0.5 * torch.eye(144)
    expected = torch.linalg.solve(normal, matrix.T @ data.flatten() + 0.5 * z.flatten())
    result = data_step(problem)(z, z.new_full((1, 1, 1, 1), 0.5))
    torch.testing.assert_close(result.flatten(), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: unrolled.pretrained("inpaint"), "task must be one of"),
        (lambda: unrolled.untrained("demosaic", 1), "channels"),
        (lambda: small("denoise")(torch.full((4, 4), torch.nan)), "NaN"),
        (lambda: small("denoise")(torch.rand(4, 4), sigma=-1), "sigma"),
        (lambda: small("denoise")(torch.rand(4, 4) * 1j), "real data"),
        (lambda: unrolled.untrained("denoise", 3, steps=1)(torch.rand(4, 4)), "3 channels"),
    ],
)
def test_wrong_calls(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
