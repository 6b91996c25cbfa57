"""Files and places that are rare, but ordinary for those who have them."""

from dataclasses import replace

import numpy as np
import PIL.Image
import pytest
import tifffile
import torch
from skimage import color

import torchtv
from torchtv import io
from torchtv.io.pixels.nodata import mark_voids

NODATA = 42113


def test_cielab_becomes_srgb(tmp_path):
    lab = np.array([[[50.2, 0, 0], [60, 30, 20], [70.2, -30, 25], [40, 10, -30]]])
    samples = (lab * [2.55, 1, 1]).round().astype(np.int16).astype(np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", samples, photometric="cielab")
    rgb = io.read(tmp_path / "a.tif").data.permute(1, 2, 0)
    np.testing.assert_allclose(rgb, color.lab2rgb(lab), atol=0.04)  # D50 against D65


@pytest.mark.parametrize("orientation", range(1, 9))
def test_ycbcr_is_turned_like_rgb(tmp_path, orientation):
    grey = PIL.Image.fromarray(np.arange(0, 240, 10, np.uint8).reshape(4, 6))
    for mode, photometric in (("RGB", "rgb"), ("YCbCr", "ycbcr")):
        samples, tag = np.asarray(grey.convert(mode)), (274, "H", 1, orientation)
        tifffile.imwrite(tmp_path / mode, samples, photometric=photometric, extratags=[tag])
    found, expected = (io.read(tmp_path / mode).data for mode in ("YCbCr", "RGB"))
    torch.testing.assert_close(found, expected, atol=1.5 / 255, rtol=0)


@pytest.mark.parametrize(
    ("dtype", "stated", "read"),
    [("u1", "-9999", None), ("u1", "0.5", None), ("u1", "51", 0.2), ("i2", "-9999", -9999)],
)
def test_a_no_data_value_counts_if_a_sample_can_hold_it(tmp_path, dtype, stated, read):
    tifffile.imwrite(
        tmp_path / "a.tif", np.ones((2, 2), dtype), extratags=[(NODATA, "s", 0, stated)]
    )
    assert io.read(tmp_path / "a.tif").metadata.nodata == read


def test_a_measurement_is_never_stored_as_no_data(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((1, 3), "u1"), extratags=[(NODATA, "s", 0, "0")])
    values, like = torch.tensor([[0, 1e-4, -0.1]]), io.read(tmp_path / "a.tif")
    with pytest.warns(torchtv.DataWarning, match="clipping"):
        io.write(tmp_path / "b.tif", values, like=like, bit_depth=8)
    assert tifffile.imread(tmp_path / "b.tif").tolist() == [[0, 1, 1]]
    source = replace(io.read(tmp_path / "a.tif").metadata, nodata=-9999)
    marked = mark_voids(np.float32([5, -9999]), np.array([True, False]), source)
    assert (marked == -9999).tolist() == [True, False]


def test_imagej_keeps_a_unit_that_is_not_ascii(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", np.ones((4, 4), "u1"), imagej=True, metadata={"unit": "xm"}
    )
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes().replace(b"=xm", b"=\xb5m"))
    image = io.read(tmp_path / "a.tif")
    io.write(tmp_path / "b.tif", image.data, like=image)
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert file.imagej_metadata["unit"] == r"\u00B5m"


def test_a_place_that_cannot_be_written_is_named_as_it_was_given(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=r"file/a\.png"):
        io.write(tmp_path / "file" / "a.png", torch.zeros(2, 2))
