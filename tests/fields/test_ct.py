import json
import math

import cvxpy as cp
import h5py
import numpy as np
import pytest
import tifffile
import torch
from skimage.transform import iradon

import torchtv
from benchmarks import phantoms
from tests.operators.checks import dense
from torchtv import ct
from torchtv.ct.detectors import Detectors
from torchtv.ct.weight import FLOOR
from torchtv.operators import FanBeam, Radon

SMALL = phantoms.scan(0, 32, 20, stripes=0.01)


def decibels(image, truth):
    rows, columns = np.indices(truth.shape) - len(truth) // 2
    inside = np.hypot(rows, columns) < len(truth) // 2 - 1
    return -10 * math.log10(np.mean((np.asarray(image) - truth)[inside] ** 2))


def test_back_projection_is_as_good_as_scikit_images():
    scan = phantoms.scan(1, 64, 90, noise=0, shift=0)
    image, peer = (
        ct.fbp(scan.sinogram, scan.angles),
        iradon(scan.sinogram.T, np.degrees(scan.angles)),
    )
    assert decibels(image, scan.truth) > decibels(peer, scan.truth) - 0.2
    assert decibels(image, peer) > 35


def test_back_projection_weighs_views_by_their_spacing():
    scan = phantoms.scan(1, 64, 240, 360, noise=0)
    some = np.random.default_rng(0).permutation(np.r_[0:60, 60:120:3, 200:210])
    assert decibels(ct.fbp(scan.sinogram[some], scan.angles[some], scan.center), scan.truth) > 26


@pytest.mark.parametrize(
    ("views", "degrees", "faults"),
    [
        (90, 180, {"noise": 0.02, "stripes": 0.02}),
        (24, 180, {"stripes": 0.01}),
        (45, 360, {"noise": 0.03, "stripes": 0.03}),
        (90, 180, {"width": 1.6, "noise": 0.005, "stripes": 0.003}),
        (60, 360, {"width": 1.6, "shift": 0.35, "stripes": 0.01}),
    ],
)
def test_the_centre_to_a_quarter_of_a_pixel(views, degrees, faults):
    for seed in range(2):
        scan = phantoms.scan(seed, 96, views, degrees, **faults)
        assert ct.find_center(scan.sinogram, scan.angles) == pytest.approx(scan.center, abs=0.25)


def test_a_limited_angle_keeps_the_middle_or_says_that_the_centre_is_in_doubt():
    scan = phantoms.scan(0, 96, 40, 80, shift=0)
    assert ct.find_center(scan.sinogram, scan.angles) == 48
    with pytest.warns(torchtv.DataWarning, match="uncertain"):
        ct.find_center(scan.sinogram[:, 30:], scan.angles)


@pytest.mark.parametrize(
    ("views", "degrees", "faults", "gain"),
    [
        (16, 180, {}, 8),
        (60, 360, {"noise": 0.003, "stripes": 0.015}, 8),
        (40, 120, {"shift": 0}, 8),
        (60, 180, {"width": 1.6}, 4),
    ],
)
def test_the_default_call_is_far_ahead_of_back_projection(views, degrees, faults, gain):
    scan = phantoms.scan(3, 64, views, degrees, **faults)
    image, direct = (
        ct.reconstruct(scan.sinogram, scan.angles),
        ct.fbp(scan.sinogram, scan.angles, scan.center),
    )
    assert image.shape == (64, 64) and image.min() >= 0
    assert decibels(image, scan.truth) > decibels(direct, scan.truth) + gain


def test_offsets_and_a_dead_detector_draw_no_rings():
    clean, striped = (phantoms.scan(4, 64, 80, noise=0.005, stripes=s) for s in (0, 0.01))
    striped.sinogram[:, 41] = 0

    def score(scan, **keywords):
        image = ct.reconstruct(scan.sinogram, scan.angles, center=scan.center, tol=3e-3, **keywords)
        return decibels(image, scan.truth)

    assert score(striped) > max(score(clean) - 6, score(striped, stripes=False) + 10)


def test_a_tube_about_the_axis_is_no_ring():
    tube, angles = np.array([[1, 0, 0, 0.8, 0.8, 0], [-0.8, 0, 0, 0.7, 0.7, 0]]), SMALL.angles
    sinogram = phantoms.integrals(tube, angles[:, None], np.arange(64) - 32.0, 32)
    sinogram += 0.1 * np.random.default_rng(0).normal(size=sinogram.shape)
    plain = ct.reconstruct(sinogram, angles, center=32, stripes=False)
    assert decibels(ct.reconstruct(sinogram, angles), plain) > 35


def test_it_is_the_minimiser_of_the_stated_problem():
    scan = phantoms.scan(0, 16, 12, noise=0.001, stripes=0.1, shift=0)
    y, A = scan.sinogram.astype(float), Radon(scan.angles, (16, 16))
    found = Detectors.of(y)
    spread = found.offsets(8) / math.hypot(found.sigma, FLOOR * found.peak)
    assert spread.min() > 0 and not found.broken.any()
    u, s = cp.Variable((16, 16), nonneg=True), cp.Variable(16)
    fit = dense(A, torch.zeros(16, 16).double()).numpy() @ cp.vec(u, "C") + cp.hstack([s] * 12)
    down = cp.vstack([cp.diff(u, axis=0), np.zeros((1, 16))])
    across = cp.hstack([cp.diff(u, axis=1), np.zeros((16, 1))])
    tv = cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), axis=0))
    cost = (cp.sum_squares(fit - y.ravel()) + cp.sum_squares(s / spread)) / 2 + 0.2 * tv
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    np.testing.assert_allclose(
        ct.reconstruct(y, weight=0.2, operator=A, tol=1e-4), u.value, atol=2e-3
    )


def test_a_fan_beam():
    A = FanBeam(torch.arange(30) * math.pi / 15, (32, 32), 50, 60, 30)
    sinogram = A(torch.tensor(SMALL.truth)) + 0.05 * torch.randn(30, 50)
    assert decibels(ct.reconstruct(sinogram, operator=A), SMALL.truth) > 28


def test_settings_batches_scale_strength_and_init():
    other = phantoms.scan(1, 32, 20)
    both = np.stack([SMALL.sinogram, 100 * other.sinogram])
    images, info = ct.reconstruct(both, SMALL.angles, return_info=True)
    alone, own = ct.reconstruct(other.sinogram, other.angles, return_info=True)
    np.testing.assert_allclose(images[1] / 100, alone, atol=2e-3)
    assert own.settings["center"] == pytest.approx(other.center, abs=0.25)
    np.testing.assert_allclose(
        ct.reconstruct(both, SMALL.angles, **info.settings), images, atol=1e-3
    )
    brief = {"tol": 0, "max_iter": 0, "return_info": True}
    same, firmer = ct.reconstruct(both, SMALL.angles, strength=3, init=images, **brief)
    np.testing.assert_allclose(same, images, atol=1e-3)
    torch.testing.assert_close(firmer.weight, 3 * info.weight)


def test_volumes_missing_samples_and_empty_scans():
    stack = torch.tensor(SMALL.sinogram).repeat(3, 1, 1)
    stack[1, 4], stack[2, :, 9] = math.nan, math.nan
    volume = ct.reconstruct(stack, SMALL.angles, ndim=3, tol=1e-2)
    assert volume.shape == (3, 32, 32) and min(decibels(v, SMALL.truth) for v in volume) > 22
    assert ct.reconstruct(stack[:0], SMALL.angles).shape == (0, 32, 32)
    assert not ct.reconstruct(torch.zeros(20, 32), SMALL.angles).any()


@pytest.mark.parametrize(
    "keywords", [{"regularizer": "tgv"}, {"radius": 8.0}, {"noise": "laplace", "weight": 2.0}]
)
def test_other_models(keywords):
    image = ct.reconstruct(
        SMALL.sinogram, SMALL.angles, center=SMALL.center, tol=0, max_iter=40, **keywords
    )
    assert decibels(image, SMALL.truth) > 20


def test_gradients_reach_the_weight_and_the_centre():
    sinogram, truth = (torch.tensor(a).double() for a in (SMALL.sinogram, SMALL.truth))

    def loss(numbers):
        own = {"center": numbers[1], "stripes": False, "tol": 0, "max_iter": 4}
        return (ct.reconstruct(sinogram, SMALL.angles, numbers[0], **own) - truth).square().sum()

    numbers = torch.tensor([0.5, 16.3], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(loss, numbers, rtol=1e-2, fast_mode=True)


@pytest.mark.parametrize(
    ("sinogram", "angles", "keywords", "cause"),
    [
        (SMALL.sinogram.T, SMALL.angles, {}, "swapped"),
        (phantoms.scan(0, 20, 20).sinogram.T, SMALL.angles, {}, "swapped"),
        (np.zeros((20, 3, 32)), SMALL.angles, {}, "stack of projections"),
        (SMALL.sinogram, np.degrees(SMALL.angles), {}, "degrees"),
        (SMALL.sinogram, SMALL.angles[1:], {}, r"\(..., 19, any\)"),
        (SMALL.sinogram, None, {}, "give the views' angles"),
        (SMALL.sinogram, SMALL.angles, {"center": -1.5}, "off the detector"),
        (SMALL.sinogram, None, {"operator": Radon(SMALL.angles, (9, 9))}, r"\(..., 20, 9\)"),
    ],
)
def test_a_mistake_is_named(sinogram, angles, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        ct.reconstruct(sinogram, angles, **keywords)


def test_light_in_place_of_its_logarithm_is_noticed():
    with pytest.warns(torchtv.DataWarning, match="log"):
        ct.reconstruct(np.exp(-SMALL.sinogram / 20), SMALL.angles, center=16, tol=0, max_iter=0)


def write_exchange(path, unit="degrees", by_row=False):
    """Three rows, of which row k attenuates (k + 1) / 50 times as much as `SMALL`."""
    flat = np.random.default_rng(0).uniform(2e4, 4e4, (3, 32))
    counts = 100 + flat * np.exp(-SMALL.sinogram[:, None] * np.arange(1, 4)[:, None] / 50)
    frames = {"data": counts, "data_white": 100 + flat[None], "data_dark": np.full((2, 3, 32), 100)}
    with h5py.File(path, "w") as file:
        for name, values in frames.items():
            file[f"exchange/{name}"] = (
                (values.swapaxes(0, 1) if by_row else values).round().astype("u2")
            )
            file[f"exchange/{name}"].attrs["axes"] = "y:theta:x" if by_row else "theta:y:x"
        file["exchange/theta"] = SMALL.angles if unit == b"rad" else np.degrees(SMALL.angles)
        file["exchange/theta"].attrs["units"] = np.bytes_(unit)


@pytest.mark.parametrize(("unit", "by_row"), [("degrees", False), (b"rad", True)])
def test_flats_and_darks_are_applied(tmp_path, unit, by_row):
    write_exchange(tmp_path / "scan.h5", unit, by_row)
    sinograms, angles = ct.read(tmp_path / "scan.h5", slices=slice(1, 3))
    np.testing.assert_allclose(sinograms, [SMALL.sinogram * k / 50 for k in (2, 3)], atol=3e-4)
    np.testing.assert_allclose(angles, SMALL.angles)


def test_the_command_on_a_stack(cli):
    write_exchange("scan.h5")
    status, out, errors = cli("reconstruct scan.h5 -o out.tif --slices 1: --json")
    assert (status, errors) == (0, [])
    assert json.loads(out)["settings"]["center"] == pytest.approx(SMALL.center, abs=0.25)
    first, second = tifffile.imread("out.tif")
    assert min(decibels(25 * first, SMALL.truth), decibels(50 / 3 * second, SMALL.truth)) > 22


@pytest.mark.parametrize("degrees", [180, 360])
@pytest.mark.parametrize("repeats", [False, True])
def test_the_command_on_light_whose_last_view_may_repeat_the_first(cli, degrees, repeats):
    scan = phantoms.scan(5, 48, 30 + repeats, degrees * (30 + repeats) / 30, noise=0.002)
    tifffile.imwrite("light.tif", (5e4 * np.exp(-scan.sinogram / 30)).astype("u2"))
    status, out, _ = cli(f"reconstruct light.tif -o out.tif --angles 0:{degrees} --tol 0.01 --json")
    assert json.loads(out)["settings"]["angles"] == pytest.approx(np.degrees(scan.angles[[0, -1]]))
    assert status == 0 and decibels(30 * tifffile.imread("out.tif"), scan.truth) > 24


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("half.h5", "cut off"),
        ("other.h5", "no /exchange/data"),
        ("scan.h5 --max-pixels 1000", "past the limit"),
        ("scan.h5 --slices 7", "not among the scan's 3"),
        ("scan.h5 --slices a", "--slices"),
        ("plain.npy", "--angles 0:180"),
        ("plain.npy --angles 0:3.14", "takes degrees"),
        ("plain.npy --angles 180", "--angles"),
        ("turned.npy --angles 0:180", "swapped"),
    ],
)
def test_the_command_names_what_is_wrong(cli, tmp_path, words, cause):
    write_exchange("scan.h5")
    whole = (tmp_path / "scan.h5").read_bytes()
    (tmp_path / "half.h5").write_bytes(whole[: len(whole) // 2])
    h5py.File("other.h5", "w").close()
    np.save("plain.npy", SMALL.sinogram), np.save("turned.npy", SMALL.sinogram.T)
    status, _, errors = cli(f"reconstruct {words} -o out.tif")
    assert status and len(errors) == 1 and cause in errors[0]
    assert not (tmp_path / "out.tif").exists()


def test_the_real_scans_centres(shared_data):
    tooth, angles = ct.read(shared_data / "ct" / "tooth.h5")
    neutrons, _ = ct.read(shared_data / "ct" / "sinogram_360_neutron_image.tif")
    turn = np.linspace(0, 2 * math.pi, 459)
    # Each part of a scan must find the axis of the whole.
    assert ct.find_center(tooth[0, ::6], angles[::6]) == pytest.approx(
        ct.find_center(tooth, angles), abs=0.25
    )
    assert ct.find_center(neutrons[..., 200:], turn) + 200 == pytest.approx(
        ct.find_center(neutrons, turn), abs=0.25
    )
    assert {314, 346} <= set(np.flatnonzero(Detectors.of(neutrons[0].nan_to_num(0).numpy()).broken))
