"""A command is `io.read`, the task and `io.write`, and nothing more."""

import json
from pathlib import Path

import nibabel
import numpy as np
import PIL.Image
import pydicom.data
import pytest
import rasterio
import tifffile
import torch
from astropy.io import fits

import torchtv
from torchtv import io

STEPS, FLAGS = {"tol": 0, "max_iter": 5}, "--tol 0 --max-iter 5"
OPTICS = "widefield:na=1.4,wavelength=0.52"


def levels(*shape):
    random = np.random.default_rng(0)
    blocks = np.kron(random.uniform(40, 200, (*shape[:-2], 3, 3)), np.ones((8, 8)))
    return (blocks + random.normal(0, 6, blocks.shape))[..., : shape[-2], : shape[-1]]


def picture(path):
    alpha = path.endswith("png")
    PIL.Image.fromarray(np.moveaxis(levels(3 + alpha, 24, 24), 0, -1).astype("uint8")).save(path)


def dyes(path):
    sizes = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.3}
    stack = (50 * levels(2, 3, 4, 12, 12)).astype("uint16")
    tifffile.imwrite(path, stack, photometric="minisblack", metadata={"axes": "TCZYX", **sizes})


def terrain(path):
    heights = levels(1, 24, 24).astype("int16")
    heights[0, 5:9, 5:9] = -9999
    place = {"crs": "EPSG:32611", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
    with rasterio.open(path, "w", "GTiff", 24, 24, 1, dtype="int16", nodata=-9999, **place) as file:
        file.write(heights)


def sky(path):
    weights = fits.ImageHDU(np.linspace(1, 4, 576, dtype="float32").reshape(24, 24), name="WHT")
    fits.HDUList([fits.PrimaryHDU(levels(24, 24).astype("float32")), weights]).writeto(path)


def scan(path):
    nibabel.Nifti1Image(levels(12, 12, 6).astype("int16"), np.diag([1, 1, 2.5, 1])).to_filename(
        path
    )


def dicom(path):
    Path(path).write_bytes(Path(pydicom.data.get_testdata_file("MR_small.dcm")).read_bytes())


MAKERS = {
    "png": picture,
    "jpg": picture,
    "ome.tif": dyes,
    "tif": terrain,
    "npy": lambda path: np.save(path, levels(24, 24).astype("float32")),
    "fits": sky,
    "nii": scan,
    "dcm": dicom,
}
CALLS = [
    *[(suffix, "denoise", {}) for suffix in MAKERS],
    *[(suffix, "deblur", {"psf": "gaussian:0.7", "weight": 0.01}) for suffix in MAKERS],
    *[(suffix, "zoom", {"factor": 2, "weight": 0.01}) for suffix in MAKERS],
    ("ome.tif", "deblur", {"psf": OPTICS, "weight": 0.01}),
    ("ome.tif", "denoise", {"ndim": 2, "strength": 2}),
    ("tif", "inpaint", {}),
    ("jpg", "dejpeg", {}),
    ("fits", "demosaic", {"pattern": "RGGB"}),
]


def content(path):
    if path.endswith("ome.tif"):  # each file of these has a random UUID
        return tifffile.imread(path).tobytes(), io.read(path).metadata.spacing
    return Path(path).read_bytes()


@pytest.mark.filterwarnings("ignore::torchtv.DataWarning")
@pytest.mark.parametrize(("suffix", "name", "keywords"), CALLS)
def test_python_writes_what_the_command_writes(cli, suffix, name, keywords):
    MAKERS[suffix](source := f"in.{suffix}")
    flags = " ".join(f"--{keyword} {value}" for keyword, value in keywords.items())
    assert cli(f"{name} {source} -o command.{suffix} {flags} {FLAGS}").status == 0
    io.write(f"python.{suffix}", getattr(torchtv, name)(io.read(source), **keywords, **STEPS))
    assert content(f"python.{suffix}") == content(f"command.{suffix}")


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_both_parts_of_a_decomposition(cli, suffix):
    MAKERS[suffix](source := f"in.{suffix}")
    assert cli(f"decompose {source} -o command.{suffix} {FLAGS}").status == 0
    parts = torchtv.decompose(io.read(source), **STEPS)
    for part, name in zip(parts, ("command", "command.texture"), strict=True):
        io.write(f"python.{suffix}", part)
        assert content(f"python.{suffix}") == content(f"{name}.{suffix}")


def test_a_raw_file_is_developed(cli, shared_data):
    source = next((shared_data / "raw").glob("*.[dD][nN][gG]"))
    assert cli("demosaic -o command.tif --tol 0 --max-iter 1", source).status == 0
    io.write("python.tif", torchtv.demosaic(io.read(source), tol=0, max_iter=1))
    assert content("python.tif") == content("command.tif")


def test_an_image_is_solved_as_its_file_says(tmp_path):
    dyes(tmp_path / "in.ome.tif")
    image = io.read(tmp_path / "in.ome.tif")
    volumes = torch.tensor(tifffile.imread(tmp_path / "in.ome.tif") / 65535).float()
    keywords = {"ndim": 3, "spacing": (3, 1, 1), "regularizer": "channelwise", "channel_axis": 1}
    expected = torchtv.denoise(volumes, 0.01, **keywords, **STEPS).transpose(0, 1).flatten(1, 2)
    torch.testing.assert_close(torchtv.denoise(image, 0.01, **STEPS).data, expected)


@pytest.mark.parametrize("suffix", ["ome.tif", "tif", "fits"])
def test_an_images_settings_repeat_its_result(tmp_path, suffix):
    MAKERS[suffix](str(tmp_path / f"in.{suffix}"))
    image = io.read(tmp_path / f"in.{suffix}")
    keywords = STEPS | ({"noise": "poisson"} if suffix == "ome.tif" else {})
    result, info = torchtv.denoise(image, return_info=True, **keywords)
    torch.testing.assert_close(torchtv.denoise(image, **keywords | info.settings).data, result.data)
    assert torch.equal(
        torchtv.denoise(image, 0.1, init=result, tol=0, max_iter=0).data, result.data
    )


def test_tasks_follow_one_another_and_the_file_tells_of_all(tmp_path):
    dyes(tmp_path / "in.ome.tif")
    large = torchtv.zoom(io.read(tmp_path / "in.ome.tif"), 2, 0.01, **STEPS)
    result = torchtv.denoise(large, 0.01, **STEPS)
    io.write(tmp_path / "out.ome.tif", result)
    assert io.read(tmp_path / "out.ome.tif").metadata.spacing == pytest.approx((0.3, 0.05, 0.05))
    assert result.metadata.spacing == pytest.approx((0.3, 0.05, 0.05))
    assert [step.split()[0] for step in result.metadata.history.split("; ")] == ["zoom", "denoise"]


def test_several_strengths_give_a_result_each_and_a_sheet(cli):
    picture("in.png")
    outcome = cli("denoise in.png -o out.png --strength 0.5,1,2,4 --json")
    report = json.loads(outcome.out)
    assert report["strengths"]["1"] == "out.png" and report["warnings"] == []
    for strength, path in report["strengths"].items():
        io.write("python.png", torchtv.denoise(io.read("in.png"), strength=float(strength)))
        assert content(path) == content("python.png")
    width, height = PIL.Image.open(report["sheet"]).size
    assert width > 3 * height


@pytest.mark.parametrize("flags", ["0", "1,x", "-1", "2 --weight 0.1", "2 --radius 3"])
def test_a_wrong_strength_stops_the_call(cli, flags):
    picture("in.png")
    outcome = cli(f"denoise in.png -o out.png --strength {flags}")
    assert outcome.status == 2 and "--strength" in outcome.errors[0]


@pytest.mark.filterwarnings("default::torchtv.ConvergenceWarning")
def test_json_lists_the_warnings(cli):
    picture("in.png")
    outcome = cli("denoise in.png -o out.png --weight 1 --max-iter 1 --json")
    (warning,) = json.loads(outcome.out)["warnings"]
    assert "max_iter=1" in warning and warning in outcome.errors[0]
