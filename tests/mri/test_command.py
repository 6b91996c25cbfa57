"""`torchtv reconstruct` on k-space."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from benchmarks import kspace
from tests.mri.scans import head, scanned
from torchtv import mri

SHAPE, BRIEF = (28, 20), {"weight": 0.01, "tol": 0, "max_iter": 2}
FLAGS = "--weight 0.01 --tol 0 --max-iter 2"


def save_cfl(name, array, axes):
    """As BART does: `axes` says which of its sixteen each axis of the array is."""
    sizes = [array.shape[axes.index(axis)] if axis in axes else 1 for axis in range(16)]
    Path(f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, sizes))} \n# Command\nbart\n")
    stored = np.asarray(array, "<c8").transpose(np.argsort(axes))
    Path(f"{name}.cfl").write_bytes(stored.tobytes("F"))


def test_a_slice_in_each_format(cli):
    scan = scanned(head(SHAPE))
    expected = mri.reconstruct(scan).numpy()
    save_cfl("scan", scan, [3, 1, 2])
    np.save("scan.npy", scan.numpy().astype(">c8"))
    report = json.loads(cli("reconstruct scan.cfl -o a.nii.gz --json").out)
    assert report["converged"] and report["warnings"] == []
    for words in ("scan.hdr -o b.npy", "scan.npy -o c.tif", "scan.npy -o d.png --plot"):
        assert cli(f"reconstruct {words}").status == 0
    np.testing.assert_allclose(
        nibabel.load("a.nii.gz").get_fdata()[..., 0], abs(expected), atol=1e-4
    )
    np.testing.assert_allclose(np.load("b.npy"), expected, atol=1e-4)
    np.testing.assert_allclose(tifffile.imread("c.tif"), abs(expected), atol=1e-4)
    np.testing.assert_allclose(
        Image.open("d.png"), 65535 * abs(expected) / abs(expected).max(), atol=9
    )


@pytest.mark.parametrize(
    ("axis", "keywords", "flags", "in_nifti"),
    [
        (0, {"ndim": 3}, "", (8, 28, 20)),
        (10, {"time_axis": 1}, "--time-axis 1", (28, 20, 1, 8)),
        (13, {"channel_axis": 0}, "--ndim 2 --coil-axis 0", (28, 20, 8)),
    ],
    ids=["volume", "series", "slices"],
)
def test_a_third_axis(cli, axis, keywords, flags, in_nifti):
    images = head(SHAPE) * torch.hann_window(10, periodic=False)[1:-1, None, None]
    scan = torch.stack([scanned(image, 2) for image in images], 1) if axis else scanned(images, 2)
    expected = mri.reconstruct(scan, **BRIEF, **keywords).numpy()
    save_cfl("scan", scan, [3, axis, 1, 2])
    np.save("scan.npy", scan)
    assert cli(f"reconstruct scan.cfl -o a.nii {FLAGS}").status == 0
    assert cli(f"reconstruct scan.npy -o b.npy {FLAGS} {flags}").status == 0
    found = nibabel.load("a.nii").get_fdata()
    assert found.shape == in_nifti
    np.testing.assert_allclose(
        np.moveaxis(found.squeeze(), -bool(axis), 0), abs(expected), atol=1e-4
    )
    np.testing.assert_allclose(np.load("b.npy"), expected, atol=1e-4)
    assert "one slice" in cli("reconstruct scan.cfl -o a.png").errors[0]


def test_maps_from_a_file_and_a_folder_of_scans(cli):
    scan, maps = scanned(head(SHAPE), centre=0), kspace.loops(SHAPE, 4)
    Path("scans").mkdir()
    save_cfl("scans/scan", scan, [3, 0, 1])
    save_cfl("maps", torch.stack([maps, 0 * maps]), [4, 3, 0, 1])
    assert "no calibration region" in cli("reconstruct scans -o out/").errors[0]
    said = cli(f"reconstruct scans -o out/ --format npy --maps maps.cfl {FLAGS}")
    assert said.status == 0 and "only the first" in said.errors[0]
    expected = mri.reconstruct(scan, maps=maps, **BRIEF)
    np.testing.assert_allclose(np.load("out/scan.npy"), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("message", "spoil", "flags"),
    [
        ("cut off", lambda: Path("scan.cfl").write_bytes(bytes(800)), ""),
        ("not a pair", lambda: Path("scan.cfl").write_bytes(bytes(80_000)), ""),
        ("scan.hdr, which is not beside it", lambda: Path("scan.hdr").unlink(), ""),
        ("no header of BART's", lambda: Path("scan.hdr").write_text("# Dimensions\n2 -3\n"), ""),
        ("past the limit", lambda: Path("scan.hdr").write_text("# Dimensions\n999999 99999\n"), ""),
        ("--max-pixels", list, "--max-pixels 100"),
        ("name their axes", list, "--ndim 3"),
        ("are for CT", list, "--angles 0:180"),
    ],
)
def test_a_bad_file_is_named(cli, message, spoil, flags):
    save_cfl("scan", scanned(head(SHAPE)), [3, 0, 1])
    spoil()
    said = cli(f"reconstruct scan.cfl -o a.tif {flags}")
    assert said.status == 1 and message in said.errors[0] and not Path("a.tif").exists()


def test_rician_noise_on_the_command_line(cli):
    noisy = (1000 * head((64, 64)) + 100 * (torch.randn(64, 64) + 1j * torch.randn(64, 64))).abs()
    nibabel.save(nibabel.Nifti1Image(noisy.numpy().astype("i2")[..., None], np.eye(4)), "in.nii")
    report = json.loads(cli("denoise in.nii -o out.nii --noise rician --json").out)
    assert report["sigma"] == pytest.approx(100, rel=0.1)
    assert nibabel.load("out.nii").get_fdata()[:, :8].mean() < 40 < 110 < noisy[:, :8].mean()
