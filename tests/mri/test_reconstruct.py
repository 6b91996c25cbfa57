import cvxpy as cp
import numpy as np
import pytest
import torch

import torchtv
from benchmarks import kspace
from tests.mri.scans import SIDE, error, head, scanned
from tests.operators.checks import dense
from torchtv import mri
from torchtv.mri import coils
from torchtv.operators import CartesianFourier

pytestmark = pytest.mark.filterwarnings("error::torchtv.DataWarning")


@pytest.mark.parametrize("shape", [(40, 40), (37, 45)])
@pytest.mark.parametrize("holes", [0.0, 0.15])
def test_espirit_finds_the_coils_and_they_predict_the_samples(shape, holes):
    image = head(shape) * kspace.smooth_phase(shape, 1.0)
    scan = scanned(image, 6, sigma=0.002, centre=18) * (torch.rand(shape) >= holes)
    maps = mri.espirit(scan)
    torch.testing.assert_close(maps.abs().square().sum(0), torch.ones(shape))
    assert (maps.conj() * kspace.loops(shape, 6)).sum(0).abs()[image.abs() > 0.2].min() > 0.995
    full = CartesianFourier(torch.ones(shape), kspace.loops(shape, 6))(image)
    predicted = CartesianFourier(torch.ones(shape), maps)(mri.reconstruct(scan))
    assert (predicted - full).norm() < 0.05 * full.norm()


def test_with_maps_and_a_weight_it_is_the_stated_minimiser():
    maps, mask = kspace.loops((6, 5), 2).cdouble(), torch.rand(6, 5) < 0.6
    mask[3, 2] = True
    scan = CartesianFourier(mask, maps)(1 + torch.rand(6, 5, dtype=torch.float64))
    matrix = dense(CartesianFourier(mask, maps), torch.zeros(6, 5, dtype=torch.complex128)).numpy()
    u = cp.Variable((6, 5), complex=True)
    down = cp.vstack([u[1:] - u[:-1], np.zeros((1, 5))]).flatten("C")
    across = cp.hstack([u[:, 1:] - u[:, :-1], np.zeros((6, 1))]).flatten("C")
    parts = cp.vstack([part(step) for part in (cp.real, cp.imag) for step in (down, across)])
    fit = cp.sum_squares(matrix @ u.flatten("C") - scan.flatten().numpy()) / 2
    cp.Problem(cp.Minimize(fit + 0.05 * cp.sum(cp.norm(parts, axis=0)))).solve()
    np.testing.assert_allclose(mri.reconstruct(scan, 0.05, maps=maps, tol=1e-5), u.value, atol=1e-3)


def test_gradients_reach_the_samples_and_the_maps():
    maps = kspace.loops((6, 6), 2).cdouble()
    scan = CartesianFourier(torch.arange(6) % 3 != 2, maps)(1 + torch.rand(6, 6).double())
    pair, moves = (scan, maps), (torch.randn_like(scan) * (scan != 0), torch.randn_like(maps))

    def loss(scan, maps):
        return mri.reconstruct(scan, 0.02, maps=maps, tol=1e-6).abs().square().sum()

    found = torch.autograd.grad(
        loss(*(leaves := [t.clone().requires_grad_() for t in pair])), leaves
    )
    ends = [
        loss(*(t + step * m for t, m in zip(pair, moves, strict=True))) for step in (1e-3, -1e-3)
    ]
    slope = sum((g.conj() * m).real.sum() for g, m in zip(found, moves, strict=True))
    assert float(slope) == pytest.approx(float(ends[0] - ends[1]) / 2e-3, rel=0.01)


def test_the_tasks_keywords():
    scan = scanned(head(), sigma=0.03)
    image, info = mri.reconstruct(scan, return_info=True)
    assert image.shape == (SIDE, SIDE) and image.dtype == torch.complex64
    true_maps = kspace.loops((SIDE, SIDE), 4)
    assert error(image, head()) < 1.2 * error(mri.reconstruct(scan, maps=true_maps), head())
    assert float(info.sigma) == pytest.approx(0.03, rel=0.25)
    torch.testing.assert_close(mri.reconstruct(scan, **info.settings), image)
    torch.testing.assert_close(
        mri.reconstruct(scan, strength=3), mri.reconstruct(scan, 3 * info.weight)
    )
    torch.testing.assert_close(mri.reconstruct(scan, init=image, tol=0, max_iter=0), image)
    assert (1e9 * mri.reconstruct(1e-9 * scan) - image).abs().max() < 5e-3
    last = mri.reconstruct(scan.permute(1, 2, 0).numpy(), channel_axis=-1)
    assert isinstance(last, np.ndarray) and np.allclose(last, image, atol=1e-5)
    assert error(mri.reconstruct(scan, regularizer="tgv", tol=0.01), image) < 0.05


def test_a_batch_equals_single_calls_whatever_each_needs():
    filling = 0.5 + head()  # it reaches the edges, and takes a second set of maps
    scans = torch.stack([100 * scanned(head(), centre=12), scanned(filling, centre=20)])
    images = mri.reconstruct(scans)
    for scan, image, truth in zip(scans, images, (100 * head(), filling), strict=True):
        assert (mri.reconstruct(scan) - image).abs().square().mean().sqrt() < 2e-3 * truth.max()
    assert mri.reconstruct(scans[:0]).shape == (0, SIDE, SIDE)


def test_one_coil_keeps_its_phase():
    image = head() * kspace.smooth_phase((SIDE, SIDE), 0.3)
    scan = CartesianFourier(kspace.pattern(image.shape, "points", 1.5, 10))(image)
    assert (mri.reconstruct(scan, sigma=0.002) - image).norm() < 0.3 * (
        CartesianFourier(1).H(scan) - image
    ).norm()


def test_a_subject_that_folds_in_leaves_no_ghost_in_the_middle():
    wide = kspace.loops((48, 56), 8) * head((48, 74))[:, 9:65]
    folded = wide[..., 8:48] + torch.nn.functional.pad(wide[..., 48:], [0, 32])
    folded[..., 32:] += wide[..., :8]
    scan = CartesianFourier(kspace.pattern((48, 40), "regular", 2, 16))(folded)
    truth = folded.abs().norm(dim=0)[:, 14:26]
    one_set = mri.reconstruct(scan, sigma=0.005, maps=mri.espirit(scan))
    assert (
        error(mri.reconstruct(scan, sigma=0.005)[:, 14:26], truth)
        < error(one_set[:, 14:26], truth) / 3
    )


def test_a_noisy_coil_is_trusted_less_and_a_dead_one_does_no_harm():
    mixing = torch.diag(torch.tensor([8.0, 1, 1, 1, 1, 0])).cfloat()
    scan, maps = scanned(head(), 6, 0.02, mixing), kspace.loops((SIDE, SIDE), 6)
    scan[-1] = maps[-1] = 0
    truth, noise = head() * maps.abs().norm(dim=0), 0.02 * mixing @ torch.randn(6, 500).cfloat()
    plain = error(mri.reconstruct(scan, maps=maps), head())
    assert error(mri.reconstruct(scan), truth) < 0.75 * plain
    assert error(mri.reconstruct(scan, maps=maps, noise_scan=noise), head()) < 0.75 * plain


def test_many_coils_become_a_few():
    scan = scanned(head(), 24)
    to_virtual, _ = coils.virtual_coils(scan[:, 14:26, 14:26], coils.rim_noise(scan, 2).covariance)
    assert len(to_virtual) <= 12
    assert error(mri.reconstruct(scan), head()) < 0.04


def test_an_echo_far_from_the_middle():
    assert error(mri.reconstruct(scanned(head()).roll(-9, 1)), head()) < 0.06


def test_a_volume():
    volume = head((20, 24)) * torch.hann_window(12)[:, None, None]
    scan = scanned(volume, 3, 0.005, centre=10)
    assert error(mri.reconstruct(scan, ndim=3), volume) < 0.05
    with pytest.raises(torchtv.DataWarning, match="ndim=3"):
        mri.reconstruct(scan)


def test_a_series_is_calibrated_on_its_mean_and_gains_from_its_other_frames():
    frames = torch.stack([head((32, 32))] * 4)
    frames[:, 12:18, 12:18] += 0.1 * torch.arange(4)[:, None, None]
    maps = kspace.loops((32, 32), 3)
    masks = [kspace.pattern((32, 32), "regular", 4, 4, at) for at in range(4)]
    scans = torch.stack([kspace.scan(f, maps, m, 0.01) for f, m in zip(frames, masks, strict=True)])
    together = mri.reconstruct(scans, time_axis=0)
    assert error(together, frames) < error(mri.reconstruct(scans, maps=maps, tol=0.01), frames) / 2
    assert together.abs()[:, 13:17, 13:17].mean((1, 2)).diff().min() > 0.05
    with pytest.raises(ValueError, match="time_axis"):
        mri.reconstruct(scans.transpose(0, 1))


def test_what_is_stored_at_a_missing_sample_has_no_effect():
    scan, confidence = scanned(head()), torch.ones(SIDE, SIDE)
    confidence[5, 6] = 0
    spoilt, fixed = scan.clone(), {"weight": 0.01, "tol": 0, "max_iter": 3}
    expected = mri.reconstruct(scan * confidence, **fixed)
    spoilt[1, 5, 6] = 1e3
    torch.testing.assert_close(mri.reconstruct(spoilt, confidence=confidence, **fixed), expected)
    spoilt[1, 5, 6] = torch.nan
    with pytest.warns(torchtv.DataWarning, match="NaN"):
        torch.testing.assert_close(mri.reconstruct(spoilt, **fixed), expected)


@pytest.mark.parametrize(
    ("message", "change", "keywords"),
    [
        ("must be complex", torch.abs, {}),
        ("fftshift", lambda k: torch.fft.ifftshift(k, (1, 2)), {}),
        ("coils last", lambda k: k.permute(1, 2, 0), {}),
        ("no calibration region", lambda k: k * (torch.arange(SIDE) % 2 == 0), {}),
        ("nothing was measured", torch.zeros_like, {}),
        ("infinity", lambda k: k + torch.inf, {}),
        ("no peak", lambda k: k[:, :, 20:21] * torch.randn(SIDE).sgn(), {}),
        ("must be .coils, H, W.", lambda k: k[0, 0], {}),
        ("do not fit", torch.clone, {"time_axis": 5}),
        ("maps has shape", torch.clone, {"maps": torch.ones(3, SIDE, SIDE)}),
        ("noise_scan must be", torch.clone, {"noise_scan": torch.ones(100, 4)}),
        ("every coil", torch.clone, {"confidence": torch.rand(4, SIDE, SIDE)}),
        ("for magnitudes", torch.clone, {"noise": "rician"}),
        ("bounds need a real", torch.clone, {"bounds": (0, 1)}),
    ],
)
def test_a_slip_is_named(message, change, keywords):
    with pytest.raises((ValueError, TypeError, torchtv.DataWarning), match=message):
        mri.reconstruct(change(scanned(head())), **keywords)


def test_a_real_scan_predicts_samples_that_were_held_out(shared_data):
    scan = torch.from_numpy(np.load(shared_data / "mri" / "cartesian_ksp.npy"))
    held = (scan[0] != 0) & (torch.rand(scan.shape[1:]) < 0.1)
    held[103:127, 78:102] = False
    predicted = CartesianFourier(held, mri.espirit(scan * ~held))(mri.reconstruct(scan * ~held))
    assert (predicted - held * scan).abs().norm() < 0.27 * (held * scan).abs().norm()
