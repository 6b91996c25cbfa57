"""Every task on every way of holding an image, and on bad input."""

import inspect

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchtv
from tests.oracle import picture, rms
from tests.short import cut_short
from torchtv.operators import Blur, Linear, Mosaic

PSF = np.array([[0.0, 1, 0], [1, 6, 2], [0, 1, 1]])
TASKS = {
    "denoise": torchtv.denoise,
    "deblur": lambda y, *a, **k: torchtv.deblur(y, PSF, *a, **k),
    "inpaint": lambda y, *a, **k: torchtv.inpaint(y, np.eye(*y.shape[-2:], 1), *a, **k),
    "demosaic": lambda y, *a, **k: torchtv.demosaic(y, "GRBG", *a, **k),
    "restore": lambda y, *a, **k: torchtv.restore(y, Blur(PSF / 12), *a, **k),
    "zoom": lambda y, *a, **k: torchtv.zoom(y, 2, *a, **k),
}


@pytest.fixture(params=TASKS)
def task(request):
    return TASKS[request.param]


@pytest.fixture
def noisy():
    return picture(size=(40, 36), noise=0.05)[0].clamp(0, 1).float()


def test_any_type_and_scale_gives_the_same_picture(task, noisy):
    levels = (255 * noisy).round().numpy()
    expected, report = task(levels.astype(np.uint8), return_info=True)
    assert expected.dtype == np.float32
    variants = [(1, (257 * levels).astype(np.uint16)), (255, levels.astype(np.int16))]
    variants += [(c, levels * np.float32(c / 255)) for c in (1, 255, 1e-6, 1e-20, 1e20)]
    for scale, image in variants:
        result, info = task(image, return_info=True)
        assert rms(result / scale, expected) < 5e-4
        assert 0.7 < info.iterations / report.iterations < 1.4


def test_a_large_offset_costs_no_accuracy(noisy):
    shifted = noisy + 5000
    expected = torchtv.denoise(shifted.double() - 5000, 0.1, tol=1e-5)
    assert rms(torchtv.denoise(shifted, 0.1) - 5000, expected) < 1.5e-3


def test_any_memory_layout_and_the_input_is_unchanged(task, noisy):
    array = noisy.numpy()
    frozen = array.copy()
    frozen.flags.writeable = False
    expected = task(array.copy(), 0.02)
    views = [np.asfortranarray(array), array[::-1].copy()[::-1], frozen, array.astype(">f4")]
    for view in [*views, noisy.T.contiguous().T, noisy]:
        result = task(view, 0.02)
        result = result.movedim(0, -1) if torch.is_tensor(view) and result.ndim == 3 else result
        np.testing.assert_array_equal(result, expected)
        np.testing.assert_array_equal(view, frozen)


def test_channels_last_and_expanded_tensors():
    y = picture(3)[None].expand(2, -1, -1, -1)
    expected = torchtv.denoise(y.contiguous(), 0.1)
    for view in (y, y.contiguous(memory_format=torch.channels_last)):
        assert torch.equal(torchtv.denoise(view, 0.1), expected)


def test_where_the_channels_are():
    y, mask = picture(3), torch.rand(3, 10, 12) < 0.3
    expected, last = torchtv.inpaint(y, mask, 0.1).permute(1, 2, 0), y.permute(1, 2, 0)
    np.testing.assert_array_equal(
        torchtv.inpaint(last.numpy(), mask.permute(1, 2, 0).numpy(), 0.1), expected
    )
    assert torch.equal(torchtv.inpaint(last, mask.permute(1, 2, 0), 0.1, channel_axis=-1), expected)
    assert torchtv.demosaic(y[0].numpy(), "RGGB").shape == (10, 12, 3)
    assert torchtv.demosaic(y[0], "RGGB").shape == (3, 10, 12)
    with pytest.raises(ValueError, match="channel_axis"):
        torchtv.denoise(last, 0.1)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_float32(task, noisy, dtype):
    y = noisy.to(dtype)
    assert torch.equal(task(y, 0.02), task(y.float(), 0.02).to(dtype))


@pytest.mark.parametrize(
    "mode", [lambda: torch.autocast("cpu"), torch.no_grad, torch.inference_mode]
)
def test_ambient_modes_change_nothing(task, noisy, mode, monkeypatch):
    cut_short(monkeypatch, 12)  # past the first checks; a single bit's difference would show
    expected = task(noisy)
    with mode():
        assert torch.equal(task(noisy.clone()), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (6, 5)])
@pytest.mark.parametrize("value", [0.0, 0.4])
@pytest.mark.parametrize("weight", ["auto", 0.1])
def test_a_constant_image_comes_back(task, shape, value, weight):
    result = task(torch.full(shape, value), weight)
    torch.testing.assert_close(result, torch.full_like(result, value), atol=2e-4, rtol=0)


@pytest.mark.filterwarnings("error")
def test_weight_zero_one_row_and_an_empty_batch(task, noisy):
    same = torchtv.denoise(noisy, 0)
    assert torch.equal(same, noisy)
    assert same.data_ptr() != noisy.data_ptr()
    assert rms(torchtv.denoise(noisy[:1], 0.1), torchtv.denoise(noisy[0], 0.1, ndim=1)) < 5e-4
    result, info = task(torch.zeros(0, 1, 8, 8), return_info=True)
    assert (len(result), result.ndim, len(info.converged)) == (0, 4, 0)


@pytest.mark.parametrize("square", [1, 8])
@pytest.mark.parametrize("weight", [1e2, 1e8])
def test_a_checkerboard_under_a_huge_weight_is_its_mean(square, weight):
    index = torch.arange(32) // square
    assert (
        rms(torchtv.denoise(((index[:, None] + index) % 2).bool(), weight), np.array(0.5)) < 1.5e-3
    )


@pytest.mark.parametrize("automatic", [False, True])
def test_a_batch_equals_single_calls(task, noisy, automatic):
    batch, weights = torch.stack([noisy, 100 * noisy.flip(0)])[:, None], torch.tensor([0.01, 5.0])
    together = task(batch, "auto" if automatic else weights)
    for image, weight, result in zip(batch, weights, together, strict=True):
        assert rms(task(image, "auto" if automatic else weight), result) < 5e-4 * image.max()


def test_a_solver_remembers_nothing(noisy):
    solver = torchtv.solvers.ChambollePock()
    torchtv.denoise(noisy.flip(0), 0.3, solver=solver)
    assert torch.equal(torchtv.denoise(noisy, 0.1, solver=solver), torchtv.denoise(noisy, 0.1))


@pytest.mark.parametrize("name", ["denoise", "deblur", "inpaint"])
def test_a_complex_image_turns_with_its_phase(name, noisy):
    phase = np.exp(0.7j)
    result = TASKS[name](noisy * phase, 0.02, tol=1e-4)
    assert rms(result, phase * TASKS[name](noisy, 0.02, tol=1e-4)) < 3e-4


@settings(max_examples=40)
@given(
    name=st.sampled_from(list(TASKS)),
    leading=st.sampled_from([(), (1,), (2, 1), (2,), (2, 3)]),
    size=st.tuples(st.integers(1, 13), st.integers(5, 13)),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    scale=st.sampled_from([1e-4, 1.0, 3e3]),
    as_numpy=st.booleans(),
)
def test_properties(name, leading, size, dtype, scale, as_numpy):
    """The result follows the input's container, type, scale and offset."""
    leading = (2, 1) if name == "demosaic" and leading[-1:] > (1,) else leading
    y, steps = torch.rand(*leading, *size, dtype=dtype), {"tol": 0, "max_iter": 12}
    expected = TASKS[name](y, 0.05, **steps)
    moved = scale * (y + 1)
    result = TASKS[name](moved.numpy() if as_numpy else moved, 0.05 * scale, **steps)
    assert isinstance(result, np.ndarray) == as_numpy
    result = torch.as_tensor(result)
    if as_numpy and name == "demosaic" and not leading:
        result = result.movedim(-1, 0)
    torch.testing.assert_close(result / scale - 1, expected, atol=2e-3, rtol=0)


ONES, NAN = torch.ones(6, 6), torch.full((6, 6), torch.nan)


@pytest.mark.parametrize(
    ("named", "call"),
    [
        ("image contains NaN", lambda: torchtv.denoise(NAN)),
        ("image contains infinity", lambda: torchtv.inpaint(ONES / 0)),
        ("image contains NaN, or is masked", lambda: torchtv.denoise(np.ma.masked_all((6, 6)))),
        ("image must be", lambda: torchtv.denoise("photo.png")),
        ("ndim=1", lambda: torchtv.denoise(ONES[0])),
        ("no pixels", lambda: torchtv.denoise(ONES[:0])),
        ("psf contains NaN", lambda: torchtv.deblur(ONES, NAN)),
        ("psf sums to nearly 0", lambda: torchtv.deblur(ONES, [[1, -1.0001]])),
        ("psf", lambda: torchtv.deblur(ONES, torch.ones(3, 2, 2))),
        ("boundary", lambda: torchtv.deblur(ONES, PSF, boundary="valid")),
        ("weight must be at least 0", lambda: torchtv.denoise(ONES, -1)),
        ("weight contains NaN", lambda: torchtv.denoise(ONES, float("nan"))),
        ("weight of shape", lambda: torchtv.denoise(ONES, torch.ones(5, 5))),
        ("weight", lambda: torchtv.denoise(ONES, "best")),
        ("weight or radius", lambda: torchtv.denoise(ONES, 0.1, radius=1)),
        ("mask of shape", lambda: torchtv.inpaint(ONES, torch.zeros(5, 6))),
        ("every pixel", lambda: torchtv.inpaint(ONES, ONES)),
        ("mosaic must be", lambda: torchtv.demosaic(torch.ones(3, 6, 6), "RGGB")),
        ("sigma", lambda: torchtv.denoise(ONES, sigma=-1)),
        ("mu belongs", lambda: torchtv.denoise(ONES, 0.1, mu=2)),
        ("bounds", lambda: torchtv.denoise(ONES, 0.1, bounds=(1, 0))),
        ("confidence", lambda: torchtv.denoise(ONES, 0.1, confidence=-ONES)),
        ("spacing", lambda: torchtv.denoise(ONES, 0.1, spacing=(1, 0))),
        ("poisson", lambda: torchtv.denoise(-ONES, 0.1, noise="poisson")),
        ("no keyword lam", lambda: torchtv.denoise(ONES, lam=1)),
        ("Linear", lambda: torchtv.restore(ONES, torch.neg)),
        ("adjoint is wrong", lambda: torchtv.restore(ONES, Linear(torch.neg, torch.clone))),
    ],
)
def test_bad_input_is_named(named, call):
    with pytest.raises((ValueError, TypeError), match=named):
        call()


def test_tasks_show_the_shared_keywords():
    parameters = inspect.signature(torchtv.deblur).parameters
    assert list(parameters)[:4] == ["image", "psf", "weight", "boundary"]
    assert parameters["tol"].default == 1e-3


@pytest.mark.parametrize("pattern", ["RGGB", "GRBG", "GBRG", "BGGR", "xtrans", "panchromatic"])
@pytest.mark.parametrize("size", [(7, 9), (13, 8)])
def test_a_flat_colour_stays_flat(pattern, size):
    flat = torch.tensor([0.2, 0.5, 0.9])[:, None, None].expand(3, *size)
    torch.testing.assert_close(
        torchtv.demosaic(Mosaic(pattern)(flat), pattern), flat, atol=1e-4, rtol=0
    )
