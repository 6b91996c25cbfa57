"""Each command, from file to file."""

import json
import re
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import scipy.ndimage
import tifffile
import torch

import torchtv
from torchtv import io
from torchtv.cli import actions
from torchtv.large import layout, tiling


def levels(path):
    return np.asarray(PIL.Image.open(path)).astype(float)


def rms(a, b):
    return np.sqrt(np.mean((np.asarray(a, float) - b) ** 2))


def test_denoise_takes_sigma_in_the_files_levels(cli, clean, noisy):
    tifffile.imwrite("deep.tif", noisy.astype(np.uint16) * 257)
    assert "sigma 15," in cli("denoise noisy.png -o a.png --sigma 15").out
    assert "sigma 3855," in cli("denoise deep.tif -o a.tif --sigma 3855").out
    expected = 255 * torchtv.denoise(noisy, sigma=15 / 255)
    assert np.abs(levels("a.png") - expected).max() < 0.51
    assert np.abs(levels("a.tif") / 257 - expected).max() < 0.1
    assert rms(expected, clean) < 5


def test_model_options_reach_the_task(cli, noisy):
    call = "denoise noisy.png -o a.png -w 0.1 --regularizer huber:5.1 --bounds 80 inf --tol 1e-4"
    assert cli(call).status == 0
    options = {"regularizer": torchtv.Huber(0.02), "bounds": (80 / 255, None), "tol": 1e-4}
    assert np.abs(levels("a.png") - 255 * torchtv.denoise(noisy, 0.1, **options)).max() < 0.51


def test_public_files_survive_weight_0(cli, shared_data):
    patterns = ("formats/[jpt]*/*", "formats/exif/*_6.jpg", "satellite/*")
    sources = [path for pattern in patterns for path in sorted(shared_data.glob(pattern))]
    status, out, errors = cli("denoise -o out --weight 0 --json", *sources)
    assert (status, errors) == (0, [])
    for source, line in zip(sources, out.splitlines(), strict=True):
        before, after = io.read(source), io.read(json.loads(line)["output"])
        assert torch.equal(after.data, before.data), source
        assert after.metadata.bit_depth == before.metadata.bit_depth, source


def test_a_hyperstack_is_a_volume_at_each_time(cli):
    stack = np.random.default_rng(0).random((2, 5, 2, 8, 9), np.float32)
    metadata = {"axes": "TZCYX", "spacing": 3.0}
    tifffile.imwrite("a.tif", stack, imagej=True, resolution=(1, 1), metadata=metadata)
    assert cli("denoise a.tif -o volume.tif --weight 0.1 --tol 1e-4").status == 0
    assert cli("denoise a.tif -o slices.tif --weight 0.1 --tol 1e-4 --ndim 2").status == 0
    volume = torchtv.denoise(stack[1, :, 0], 0.1, ndim=3, spacing=(3, 1, 1), tol=1e-4)
    assert rms(tifffile.imread("volume.tif")[1, :, 0], volume) < 1e-3
    one_slice = torchtv.denoise(stack[1, 2, 0], 0.1, tol=1e-4)
    assert rms(tifffile.imread("slices.tif")[1, 2, 0], one_slice) < 1e-3


@pytest.mark.parametrize("nodata", ["-9999", "nan"])
def test_no_data_pixels_stay_out_of_the_result(cli, clean, noisy, nodata):
    heights = noisy.astype(np.float32)
    heights[36:, :9] = float(nodata)
    tifffile.imwrite("a.tif", heights, extratags=[(42113, "s", 0, nodata)])
    assert cli("denoise a.tif -o smooth.tif --sigma 15").status == 0
    smooth = tifffile.imread("smooth.tif")
    assert np.array_equal(smooth[36:, :9], heights[36:, :9], equal_nan=True)
    assert rms(smooth[:, 9:], clean[:, 9:]) < 6
    assert cli("inpaint a.tif -o filled.tif").status == 0
    assert rms(tifffile.imread("filled.tif")[36:, :9], 70) < 15


@pytest.mark.parametrize("psf", ["kernel.txt", "gaussian:1.5"])
def test_deblur(cli, clean, psf):
    kernel = torchtv.psf.gaussian(1.5).numpy() if ":" in psf else np.triu(np.ones((5, 5))) / 15
    np.savetxt("kernel.txt", 15 * kernel)
    blurred = scipy.ndimage.convolve(clean.astype(float), kernel)
    PIL.Image.fromarray(blurred.round().astype(np.uint8)).save("a.png")
    assert cli("deblur a.png -o b.png --psf", psf).status == 0
    assert rms(levels("b.png"), clean) < rms(blurred, clean) / 2


def test_inpaint(cli, clean):
    mask = np.zeros(clean.shape, bool)
    mask[18:21] = True
    PIL.Image.fromarray(clean * ~mask).convert("RGB").save("a.png")
    PIL.Image.fromarray(mask).save("mask.png")
    PIL.Image.fromarray(mask.T).save("turned.png")
    assert cli("inpaint a.png -o b.png --mask mask.png").status == 0
    assert np.array_equal(levels("b.png")[..., 1][~mask], clean[~mask])
    assert rms(levels("b.png")[..., 1][mask], clean[mask]) < 15
    for call, cause in (("--mask turned.png", "(40, 48)"), ("", "--mask")):
        status, _, (error,) = cli(f"inpaint a.png -o c.png {call}")
        assert status == 1 and cause in error


def test_demosaic_a_mosaic_image(cli):
    PIL.Image.fromarray(np.tile(np.uint8([[100, 200], [50, 100]]), (6, 7))).save("a.png")
    assert cli("demosaic a.png -o b.png --pattern grbg").status == 0
    assert (levels("b.png") == (200, 100, 50)).all()
    assert "--pattern" in cli("demosaic a.png -o c.png").errors[0]


def test_demosaic_a_raw_file(cli):
    tags = [
        (274, "H", 1, 6),
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50714, "H", 1, 100),
        (50717, "H", 1, 4100),
        (50728, "2I", 3, (1, 2, 1, 1, 1, 4)),  # what grey reads as
    ]
    grey_card = np.tile(np.uint16([[460, 820], [820, 280]]), (16, 24))
    tifffile.imwrite("a.dng", grey_card, photometric="cfa", extratags=tags, metadata=None)
    assert cli("demosaic a.dng -o linear.tif --linear").status == 0
    assert cli("demosaic a.dng -o picture.png --exposure 0 --bits 8").status == 0
    assert np.abs(tifffile.imread("linear.tif") / 65535 - (0.09, 0.18, 0.045)).max() < 1e-4
    assert levels("picture.png").shape == (48, 32, 3)
    assert (levels("picture.png") == 118).all()  # 18% grey in sRGB
    assert "torchtv demosaic" in cli("denoise a.dng -o b.png").errors[0]


@pytest.mark.parametrize(
    "command",
    [
        "denoise -w 0.1",
        "deblur --psf gaussian:1 -w 0.01",
        "inpaint --mask m.png",
        "demosaic --pattern RGGB",
    ],
)
def test_tiles_in_memory_and_from_disk_agree_with_the_whole(cli, noisy, command):
    scene = np.tile(noisy, (2, 4))
    tifffile.imwrite("a.tif", scene, resolution=(300, 300))
    PIL.Image.fromarray(np.eye(*scene.shape, dtype=bool)).save("m.png")
    for call in ("-o whole.tif", "-o memory.png --tile 80", "-o disk.tif --tile 80"):
        assert cli(f"{command} a.tif {call}")[::2] == (0, [])
    assert rms(levels("memory.png"), levels("whole.tif")) < 0.6
    assert rms(levels("disk.tif"), levels("whole.tif")) < 0.6
    assert PIL.Image.open("disk.tif").info["dpi"] == (300, 300)


def test_zarr_out_and_in(cli, noisy):
    assert cli("denoise noisy.png -o a.zarr -w 0")[::2] == (0, [])
    assert "--force" in cli("denoise noisy.png -o a.zarr -w 0").errors[0]
    assert cli("denoise a.zarr -o out --format tif -w 0")[::2] == (0, [])
    assert np.array_equal(tifffile.imread("out/a.tif"), noisy)
    assert "Zarr is for" in cli("zoom a.zarr -o b.png").errors[0]


def test_resample(cli):
    rows, columns = np.indices((12, 16)) + np.random.default_rng(0).uniform(-0.4, 0.4, (2, 12, 16))
    table = np.column_stack([(40 + 5 * rows + 8 * columns).ravel(), columns.ravel(), rows.ravel()])
    np.savetxt("a.csv", table, delimiter=";", header="Value;X;Y", comments="")
    ramp = np.tensordot([5, 8], np.indices((12, 16)), 1) + 40
    assert cli("resample a.csv -o a.tif")[::2] == (0, [])
    assert rms(tifffile.imread("a.tif"), ramp) < 2
    status, _, (warning,) = cli("resample a.csv -o a.png --shape 12 16")
    assert status == 0 and "8-bit levels" in warning and rms(levels("a.png"), ramp) < 2
    assert "--max-pixels" in cli("resample a.csv -o b.tif --shape 100000 100000").errors[0]


def test_zoom_rescales_alpha_and_resolution(cli, clean):
    PIL.Image.fromarray(np.dstack([clean, clean])).save("a.png", dpi=(100, 100))
    assert cli("zoom a.png -o b.png --factor 3").status == 0
    assert PIL.Image.open("b.png").info["dpi"] == pytest.approx((300, 300), abs=0.1)
    assert rms(levels("b.png")[1::3, 1::3], clean[..., None]) < 5


def test_dejpeg(cli, clean):
    exif = PIL.Image.Exif()
    exif[274] = 6
    PIL.Image.fromarray(clean).save("a.jpg", quality=15, exif=exif)
    assert cli("dejpeg a.jpg -o out").status == 0
    assert rms(levels("out/a.png"), np.rot90(clean, -1)) < rms(levels("a.jpg"), clean)
    assert "not a JPEG" in cli("dejpeg out/a.png -o b.png").errors[0]


def test_decompose(cli, clean):
    stripes = np.broadcast_to(20 * np.sin(1.5 * np.arange(40)), clean.shape)
    PIL.Image.fromarray((clean + stripes).round().astype(np.uint8)).save("a.png")
    assert cli("decompose a.png -o b.png").status == 0
    assert rms(levels("b.png"), clean) < 8
    assert rms(levels("b.texture.png"), 127.5 + stripes) < 8
    assert cli("decompose a.png -o c.tif --model meyer:1 --bits 32 --tol 0.01").status == 0
    texture = 255 * tifffile.imread("c.texture.tif")
    assert rms(255 * tifffile.imread("c.tif") + texture, levels("a.png")) < 1e-3
    assert 0 < texture.std() < 2  # a field of length 1 has little divergence


def test_demo_improves_every_picture(cli, monkeypatch):
    from torchtv.cli import exhibits

    face = exhibits.photograph()[:, 48:144, 80:176]
    monkeypatch.setattr(exhibits, "photograph", lambda: face)
    status, out, errors = cli("demo -o figures")
    figures = re.findall(r"([\d.]+) dB +([\d.]+) dB", out)
    assert (status, errors, len(figures)) == (0, [], 10)
    assert all(float(after) > float(before) for before, after in figures)
    assert Path("figures/torchtv-demo.png").exists()


@pytest.mark.parametrize("option", ["--format tif", "--bits 32"])
def test_an_option_that_contradicts_the_output_is_refused(cli, noisy, tmp_path, option):
    outcome = cli(f"denoise noisy.png -o out.png {option}")
    assert outcome.status == 2
    assert option.split()[0] in "".join(outcome.errors)
    assert not (tmp_path / "out.png").exists()


def test_a_large_picture_is_denoised_in_tiles_and_as_a_whole_one(cli, noisy, monkeypatch):
    assert cli("denoise noisy.png -o whole.tif --bits 32").status == 0
    monkeypatch.setattr(layout, "_LARGE", 1000)
    monkeypatch.setattr(actions, "_PICTURE_TILE", 32)
    grids, spans = [], tiling.spans
    monkeypatch.setattr(tiling, "spans", lambda *given: grids.append(spans(*given)) or grids[-1])
    assert cli("denoise noisy.png -o other.tif --regularizer tv").status == 0 and not grids
    assert cli("denoise noisy.png -o tiled.tif --bits 32").status == 0
    assert list(map(len, grids)) == [2, 2]
    assert rms(io.read("tiled.tif").data, io.read("whole.tif").data.numpy()) < 1e-3


def test_the_gap_is_found_only_for_a_caller_who_can_read_it(cli, noisy, monkeypatch):
    assert torchtv.denoise(io.read("noisy.png"), return_info=True)[1].gap.isfinite().all()
    monkeypatch.delattr(torchtv.Problem, "gap")
    assert torchtv.denoise(io.read("noisy.png")).data.shape == (1, 48, 40)
    assert cli("denoise noisy.png -o a.png").status == 0
