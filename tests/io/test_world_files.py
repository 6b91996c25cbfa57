"""Georeferencing in files beside a picture, judged by GDAL."""

from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import rasterio

from torchtv import DataWarning, io

LEVELS = np.random.default_rng(0).integers(0, 256, (12, 16), np.uint8)
WORLD = "2\r\n0.25\r\n0.5\r\n-3\r\n500001\r\n3999999\r\n"


def place(name):
    with rasterio.open(name) as file:
        corners = [(0, 0), (file.height, 0), (0, file.width)]
        return np.array([file.xy(*corner, offset="ul") for corner in corners]), file.crs


@pytest.mark.parametrize(
    ("source", "world", "call", "target"),
    [
        ("a.tif", "a.tfw", "denoise", "b.tif"),
        ("a.tif", "a.TFW", "denoise --tile 64", "b.tif"),
        ("a.jpg", "a.jgw", "zoom --factor 2", "b.png"),
        ("a.png", "a.wld", "zoom --factor 1.5 --force", "a.png"),
    ],
)
def test_a_world_file_follows_its_picture(cli, source, world, call, target):
    PIL.Image.fromarray(LEVELS).save(source)
    Path(world).write_text(WORLD)
    Path("a.prj").write_text("the system")
    corners, _ = place(source)
    assert cli(f"{call} {source} -o {target} -w 0.01 --tol 0 --max-iter 1")[::2] == (0, [])
    np.testing.assert_allclose(place(target)[0], corners, rtol=1e-13)
    assert Path(target).with_suffix(".prj").read_text() == "the system"


def test_gdals_own_file_beside_a_png(tmp_path):
    grid = {"crs": "EPSG:32633", "transform": rasterio.Affine(2, 0, 5e5, 0, -2, 4e6)}
    with rasterio.open(tmp_path / "a.png", "w", "PNG", 16, 12, 1, dtype="uint8", **grid) as file:
        file.write(LEVELS, 1)
    io.write(tmp_path / "b.tif", np.zeros((24, 32)), image := io.read(tmp_path / "a.png"))
    (old, _), (new, system) = place(tmp_path / "a.png"), place(tmp_path / "b.tif")
    assert np.array_equal(old, new) and system == "EPSG:32633"
    with pytest.warns(DataWarning, match="loses the world file"):
        io.write(tmp_path / "b.npy", image)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_turned_picture_stays_where_it_was(tmp_path, orientation):
    (exif := PIL.Image.Exif())[274] = orientation
    PIL.Image.fromarray(np.pad(np.uint8([[255]]), [(2, 9), (5, 10)])).save(
        tmp_path / "a.png", exif=exif
    )
    (tmp_path / "a.pgw").write_text(WORLD)
    io.write(tmp_path / "b.png", io.read(tmp_path / "a.png"))
    with rasterio.open(tmp_path / "a.png") as old, rasterio.open(tmp_path / "b.png") as new:
        assert new.xy(*np.argwhere(new.read(1))[0]) == pytest.approx(old.xy(2, 5), abs=1e-6)


def test_a_damaged_world_file_does_not_cost_the_picture(tmp_path):
    PIL.Image.fromarray(LEVELS).save(tmp_path / "a.png")
    (tmp_path / "a.pgw").write_text("2\n0\n")
    with pytest.warns(DataWarning, match=r"a\.pgw is damaged"):
        assert io.read(tmp_path / "a.png").data.shape == (1, 12, 16)
