"""Bursts are made with scipy, by the simulator, and share no code with `combine`."""

import functools
import warnings
import weakref

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import torchtv
from simulator.bursts import burst
from torchtv import DataWarning, combine
from torchtv.files.shots import Shots
from torchtv.frames import estimate_shifts
from torchtv.io.image import as_image
from torchtv.metrics import psnr, rmse
from torchtv.operators import Blur, Mosaic, Warp

QUICK = {"tol": 0, "max_iter": 15}
GROUND = data.astronaut()[:256, 100:356].transpose(2, 0, 1) / 255


@functools.cache
def case(count=8, zoom=2, channels=1, **options):
    return tuple(
        map(torch.from_numpy, burst(GROUND[:channels], 40, 0, count=count, zoom=zoom, **options))
    )


def test_a_burst_with_intruders_beats_one_frame_and_repeats():
    frames, scene, transforms = case()
    result, info = combine(frames, zoom=2, return_info=True)
    assert psnr(result, scene) > psnr(torchtv.zoom(frames[0], 2, **QUICK), scene) + 3
    corner = torch.tensor([39.0, 39, 1]).double()
    assert ((info.transforms - transforms) @ corner)[:, :2].abs().max() < 0.2
    assert info.rejected[1::2].mean() > 0.03 > 3 * info.rejected[::2].mean()
    torch.testing.assert_close(combine(frames, **info.settings), result, atol=2e-3, rtol=0)


def test_the_result_is_near_the_minimiser_over_all_samples():
    frames, _, transforms = case(4, 1, intruders=False)
    psf = torchtv.psf.gaussian(1.2)
    to_fine = torch.tensor([[2, 0, 0.5], [0, 2, 0.5], [0, 0, 1]]).double()
    operator = Warp(to_fine @ transforms, (80, 80), frame_shape=(40, 40)) @ Blur(psf, "reflect")
    given = {"tol": 0, "max_iter": 60, "solver": "admm"}
    direct = torchtv.restore(frames[:, 0], operator, 0.02, **given)
    merged = combine(frames[:, 0], 0.02, zoom=2, motion=transforms, psf=psf, compare=False, **given)
    assert rmse(merged[16:-16, 16:-16], direct[16:-16, 16:-16]) < 3e-3


def test_still_frames_are_their_mean_denoised():
    frames = torch.rand(3, 12, 12).double()
    result = combine(frames, 0.3, motion="none", compare=False, tol=1e-5)
    assert rmse(result, torchtv.denoise(frames.mean(0), 0.1, tol=1e-5)) < 1e-4


def test_gradients_reach_frames_weight_and_motion():
    def loss(frames, weight, shifts):
        given = {"zoom": 2, "motion": shifts, "compare": False, "tol": 1e-8}
        return combine(frames, weight, regularizer="h1", **given).square().sum()

    shifts = torch.tensor([[0, 0], [0.31, -0.12], [-0.2, 0.4]])
    inputs = [x.double().requires_grad_() for x in (torch.rand(3, 6, 6), torch.tensor(0.1), shifts)]
    steps = [1e-4 * torch.randn_like(x) for x in inputs]
    slopes = torch.autograd.grad(loss(*inputs), inputs)
    with torch.no_grad():
        ends = [loss(*(x + k * d for x, d in zip(inputs, steps, strict=True))) for k in (1, -1)]
    expected = sum((slope * step).sum() for slope, step in zip(slopes, steps, strict=True))
    assert (ends[0] - ends[1]) / 2 == pytest.approx(float(expected), rel=1e-3)


def test_exposure_noise_sharpness_and_hot_pixels_are_allowed_for():
    frames, scene, transforms = case(intruders=False)
    spoilt = frames.clone()
    spoilt[1] = 0.5 * frames[1] + 0.05
    spoilt[2] += 0.1 * torch.randn_like(frames[2])
    spoilt[3:5] = torch.from_numpy(ndimage.gaussian_filter(frames[3:5], (0, 0, 1.5, 1.5)))
    spoilt[:, :, 20, 10] = 5
    given = {"zoom": 2, "motion": transforms} | QUICK
    result, info = combine(spoilt, return_info=True, **given)
    assert (
        psnr(result, scene)
        > psnr(combine(frames[[0, 5, 6, 7]], **given | {"motion": transforms[[0, 5, 6, 7]]}), scene)
        - 0.5
    )
    assert info.misfit.argmax() == 2 and result.max() < 1.2


def test_soft_frames_do_not_outvote_the_sharp_ones():
    frames, scene, transforms = case(intruders=False)
    mixed = frames.clone()
    mixed[3:] = torch.from_numpy(ndimage.gaussian_filter(frames[3:], (0, 0, 1.5, 1.5)))
    every, sharp = (combine(mixed[:n], zoom=2, motion=transforms[:n], **QUICK) for n in (8, 3))
    assert psnr(every, scene) > psnr(sharp, scene) - 1


def test_a_turned_frame_is_aligned_and_a_stranger_is_named():
    frames = case(3, intruders=False)[0].clone()
    frames[1], frames[2] = frames[1].rot90(1, (1, 2)), torch.from_numpy(data.brick()[:80:2, :80:2])
    with pytest.warns(DataWarning, match="left out.*: frame 2$"):
        info = combine(frames, 0.01, return_info=True, tol=0, max_iter=1)[1]
    assert info.transforms[2].isnan().all() and abs(info.transforms[1, 0, 1]) > 0.9


def test_mosaics_are_demosaicked_in_the_same_solve():
    frames, scene, transforms = case(6, 1, 3, intruders=False)
    mosaics = Mosaic("RGGB")(frames)[:, 0]
    result, info = combine(mosaics, pattern="RGGB", return_info=True, **QUICK)
    assert psnr(result, scene) > psnr(torchtv.demosaic(mosaics[0], "RGGB"), scene) + 1.5
    assert (info.transforms - transforms).abs().max() < 0.3


def test_any_container_and_scale_give_one_picture():
    frames, _, transforms = case(3, 1, 3)
    levels = (255 * frames.clamp(0, 1)).byte()
    given = {"motion": transforms, "tol": 0, "max_iter": 3}
    expected = combine(levels / 255, **given)
    found = combine(list(levels.movedim(1, -1).numpy()), **given)
    assert rmse(torch.from_numpy(found).movedim(-1, 0), expected) < 1e-5
    assert rmse(combine(1e-6 * levels / 255, **given) * 1e6, expected) < 1e-3
    assert not (combine(torch.full((3, 20, 20), 2.0), zoom=2) - 2).abs().max() > 1e-4


def test_missing_samples_come_from_the_other_frames():
    frames, _, transforms = case(4, intruders=False)
    holed = frames.clone()
    holed[0, :, 10:20, 10:20] = torch.nan
    both = (combine(own, 0.01, motion=transforms, **QUICK) for own in (holed, frames))
    assert rmse(*both) < 0.01


def test_single_photons_are_no_outliers():
    counts = torch.poisson(torch.full((12, 24, 24), 0.04))
    assert abs(combine(counts, 0.1, motion="none").mean() / counts.mean() - 1) < 0.15


def test_no_more_than_a_few_frames_are_held_at_once():
    frame, alive, counts = case(3)[0][0], weakref.WeakSet(), []

    def read():
        for _ in range(20):
            alive.add(image := as_image(frame + 0.01 * torch.randn_like(frame)))
            counts.append(len(alive))
            yield image

    combine(Shots(read, ["a frame"] * 20), 0.1, motion="none", tol=0, max_iter=1)
    assert max(counts) <= 5


def test_stars_are_followed_behind_hot_pixels(shared_data):
    paths = sorted((shared_data / "astronomy").glob("M13_blue_*.fits"))
    frames = torch.stack([torchtv.io.read(path).data[0, 220:820, 380:980] for path in paths])
    with warnings.catch_warnings(action="error"):
        drifts = estimate_shifts(frames).norm(dim=1)
    np.testing.assert_allclose(drifts, [0, 12, 25, 35, 46], atol=1.5)


@pytest.mark.parametrize(
    ("frames", "keywords", "text"),
    [
        (torch.ones(1, 20, 20), {}, "two frames"),
        (torch.ones(20, 20), {}, "one frame"),
        (np.ones((20, 20, 3)), {}, r"\(h, w\)"),
        ([torch.ones(20, 20), torch.ones(20, 21)], {}, "one size, but frame 1"),
        (torch.rand(2, 8, 8), {}, "give motion"),
        (torch.ones(2, 20, 20), {"motion": "flow"}, "motion"),
        (torch.ones(2, 20, 20), {"motion": torch.zeros(3, 2)}, "one for each frame"),
        (torch.ones(2, 20, 20), {"motion": torch.zeros(2, 3, 3)}, "inverses"),
        (torch.full((2, 20, 20), torch.inf), {}, "infinity"),
        (torch.ones(2, 20, 20), {"noise": "poisson"}, "noise"),
    ],
)
def test_bad_input_is_named(frames, keywords, text):
    with pytest.raises(ValueError, match=text):
        combine(frames, **keywords)


def test_lateral_aberration_is_found_and_undone():
    scene, centre = GROUND[:, 60:156, 60:156].astype("f4"), np.full(2, 47.5)
    scales = 1 + np.array([2, 0, -2]) / np.linalg.norm(centre)
    planes = [
        ndimage.affine_transform(plane, np.eye(2) / m, centre * (1 - 1 / m), mode="mirror")
        for plane, m in zip(scene, scales, strict=True)
    ]
    seen, scene = torch.from_numpy(np.stack(planes)), torch.from_numpy(scene)
    for task in (
        functools.partial(torchtv.deblur, seen, [[1.0]], 1e-4, tol=0, max_iter=3),
        functools.partial(torchtv.demosaic, Mosaic("RGGB")(seen)[0], "RGGB", **QUICK),
    ):
        result, info = task(aberration="auto", return_info=True)
        found = info.settings["aberration"]
        np.testing.assert_allclose(found, scales, atol=0.2 / np.linalg.norm(centre))
        assert psnr(result, scene) > psnr(task(), scene) + 3
        torch.testing.assert_close(task(aberration=found), result)
