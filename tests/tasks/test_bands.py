"""Denoising many bands, and 4-D scans."""

import json

import cvxpy
import nibabel
import numpy as np
import torch
from skimage import data

import torchtv
from simulator import cubes
from torchtv.metrics import rmse
from torchtv.models.bands import Bands


def test_a_cube_beats_its_true_rank_and_repeats():
    pictures = np.stack([data.camera()[k : k + 48, 200:248] for k in (80, 160, 400)]) / 255
    clean = torch.from_numpy(cubes.cube(pictures, 0, 12)).float()
    sigmas = torch.linspace(0.03, 0.08, 12)[:, None, None]
    noisy = clean + sigmas * torch.randn_like(clean)
    result, info = torchtv.denoise(noisy, return_info=True)
    basis = torch.linalg.svd(clean.flatten(1), full_matrices=False)[0][:, :3]
    assert rmse(result, clean) < 0.79 * rmse(torch.tensordot(basis @ basis.T, noisy, 1), clean)
    found = info.settings["regularizer"].sigma.flatten().float()
    torch.testing.assert_close(found, sigmas.flatten(), atol=0, rtol=0.2)
    assert rmse(torchtv.denoise(noisy, **info.settings), result) < 1e-6
    assert rmse(torchtv.denoise(noisy, tile=32), result) < 3e-3


def test_the_stated_problem_is_solved():
    y, basis = torch.rand(5, 9).double(), torch.linalg.qr(torch.randn(5, 5).double())[0]
    sigma, factors = 1 + torch.rand(2, 5, 1).double()
    level = (sigma / sigma.square().mean().sqrt()).numpy()
    u = cvxpy.Variable((5, 9))
    steps = cvxpy.diff((basis.numpy() / level.T) @ u, axis=1)
    fit = cvxpy.sum_squares(cvxpy.multiply(1 / level, u - y.numpy())) / 2
    cvxpy.Problem(
        cvxpy.Minimize(fit + 0.1 * cvxpy.sum(factors.numpy().T @ cvxpy.abs(steps)))
    ).solve()
    found = torchtv.denoise(y, 0.1, ndim=1, regularizer=Bands(basis, sigma, factors), tol=1e-6)
    np.testing.assert_allclose(found, u.value, atol=1e-4)


def test_unrelated_channels_are_not_mixed():
    channels = torch.rand(5, 8, 8).kron(torch.ones(3, 3)) + 0.05 * torch.randn(5, 24, 24)
    info = torchtv.denoise(channels, return_info=True, tol=0, max_iter=1)[1]
    assert not isinstance(info.settings.get("regularizer"), Bands)


def test_the_command_keeps_a_diffusion_scan_anisotropic(cli):
    rng = np.random.default_rng(0)
    axes = rng.standard_normal((20, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    clean, truth = cubes.diffusion(axes, 12, 0)
    noisy = (clean + 0.06 * rng.standard_normal(clean.shape)).astype("f4")
    nibabel.save(nibabel.Nifti1Image(noisy.T, np.diag([2.0, 2, 2, 1])), "dwi.nii")
    report = json.loads(cli("denoise dwi.nii -o out.nii --json")[1])
    assert len(report["settings"]["sigma by band"]) == 21
    result = nibabel.load("out.nii").get_fdata().T
    errors = [np.std(cubes.anisotropy_of(scan, axes) - truth) for scan in (result, noisy)]
    assert errors[0] < 0.75 * errors[1]
    image = torchtv.io.read("dwi.nii")
    found, info = torchtv.denoise(image, return_info=True)
    assert rmse(torchtv.denoise(image, **info.settings).data, found.data) < 1e-6


def test_no_landsat_band_is_left_out_or_flattened(shared_data):
    scene = torchtv.io.read(shared_data / "satellite" / "L7_ETMs.tif").data[:, 150:, 200:]
    result = torchtv.denoise(scene)
    assert (255 * (result - scene).square().mean((1, 2)).sqrt()).min() > 0.2
    assert (result.diff().std((1, 2)) / scene.diff().std((1, 2))).min() > 0.8
