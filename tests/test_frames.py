import numpy as np
import pytest
import torch
from scipy import ndimage

import torchtv
from tests.scenes import pixels, scene
from torchtv.frames import estimate_shifts, to_samples
from torchtv.metrics import rmse

SHIFTS = np.array([[0, 0], [0.3, -0.45], [-5.6, 2.2], [1.5, 9.25]])


def burst(noise=0.0):
    rng = np.random.default_rng(0)
    ground = ndimage.gaussian_filter(rng.random((180, 180)), 2)
    at = 2 * (pixels((48, 53)).numpy() + SHIFTS[:, None, None]) + 30
    frames = ndimage.map_coordinates(ground, np.moveaxis(at, -1, 0), order=5) / ground.std()
    return frames + noise * rng.standard_normal(frames.shape)


@pytest.mark.parametrize(
    "form",
    [
        lambda frames: frames,
        lambda frames: list(torch.from_numpy(1e-6 * frames).float()),
        lambda frames: np.uint8(10 * np.stack([frames] * 3, -1)),
        lambda frames: frames + np.arange(4)[:, None, None],
    ],
)
def test_shifts_are_found_to_a_fiftieth_of_a_pixel(form):
    np.testing.assert_allclose(estimate_shifts(form(burst(0.05))), SHIFTS, atol=0.02)


def test_blank_frames_have_no_shift():
    assert not estimate_shifts(torch.ones(3, 20, 20)).any()


@pytest.mark.parametrize("channels_last", [False, True])
def test_colour_frames_fuse_into_one_finer_image(channels_last):
    shifts, tints = (
        torch.tensor([[0, 0], [0.5, 0], [0, 0.5], [0.5, 0.5]]),
        torch.tensor([1, 0.8, 0.5]),
    )
    frames = scene(pixels((24, 26)) + shifts[:, None, None])[..., None] * tints
    frames = frames.numpy() if channels_last else frames.movedim(-1, 1)
    result = torchtv.resample(*to_samples(frames, shifts), (24, 26), zoom=2, sigma=0)
    result = result if channels_last else result.movedim(0, -1)
    assert rmse(result, scene(pixels((24, 26), 2))[..., None] * tints) < 3e-3


def test_backpropagation_through_resample_recovers_a_shift():
    shape, true = (24, 26), torch.tensor([0.4, -0.3])
    frames = torch.stack([scene(pixels(shape)), scene(pixels(shape) + true)])
    shift = torch.zeros(2, requires_grad=True)
    optimiser = torch.optim.LBFGS([shift], max_iter=6, line_search_fn="strong_wolfe")

    def disagreement():
        optimiser.zero_grad()
        values, positions = to_samples(frames, torch.stack([torch.zeros(2), shift]))
        fused = torchtv.resample(values, positions, shape, 1e-3, bending=0.01, tol=0, max_iter=15)
        loss = 100 * (fused - frames[0])[2:-2, 2:-2].square().sum()
        loss.backward()
        return loss.detach()

    optimiser.step(disagreement)
    torch.testing.assert_close(shift.detach(), true, atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: to_samples(torch.ones(3, 20, 20), torch.zeros(2, 2)), "shifts"),
        (lambda: to_samples([torch.ones(20, 20), torch.ones(20, 21)]), "one shape"),
        (lambda: to_samples(torch.ones(20, 20)), "frames"),
        (lambda: to_samples(torch.ones(2, 20, 20, 3)), "channels-last"),
        (lambda: to_samples(torch.ones(2, 8, 8)), "give shifts"),
        (lambda: to_samples(torch.full((2, 20, 20), torch.nan)), "NaN"),
    ],
)
def test_bad_input_is_named(call, text):
    with pytest.raises(ValueError, match=text):
        call()
