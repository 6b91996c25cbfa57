"""Flux, units, masks and spacing survive, as each format's own library reads them."""

from io import BytesIO

import numpy as np
import PIL.Image
import pytest
import rasterio
import scipy.ndimage
import tifffile
import torch
import xarray
import zarr
from hypothesis import given
from hypothesis import strategies as st

import torchtv
from torchtv import DataWarning, io, streaming
from torchtv.cli import main
from torchtv.large.disk.sources import describe

LEVELS = np.random.default_rng(0).integers(20000, 40000, (40, 50)).astype(np.uint16)
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}


def geotiff(path, levels=LEVELS, **options):
    size = {"height": 40, "width": 50, "count": 1, "dtype": levels.dtype}
    file = rasterio.open(path, "w", **size, **PLACE, **options)
    file.write(levels, 1)
    return file


def run(words, *paths):
    command, *options = words.split()
    assert main([command, str(paths[0]), "-o", str(paths[1]), *options]) == 0


@pytest.mark.parametrize("options", ["", "--tile 64"])
def test_a_bright_stack_keeps_its_flux(tmp_path, capfd, options):
    truth = np.full((2, 24, 24), 20.0)
    truth[:, 12, 12] = 4e5
    blurred = scipy.ndimage.gaussian_filter(truth, (0, 1, 1))
    source, call = tmp_path / "a.tif", f"deblur --psf gaussian:1 -w 1e-4 {options}"
    tifffile.imwrite(source, blurred.round().astype("u2"), imagej=True, metadata={"axes": "TYX"})
    run(call, source, tmp_path / "b.tif")
    (line,) = capfd.readouterr().err.splitlines()
    assert "written as floats, in the file's own units" in line
    assert tifffile.imread(tmp_path / "b.tif").sum() == pytest.approx(truth.sum(), rel=0.01)
    run(f"{call} --bits 16", source, tmp_path / "c.tif")
    assert "% of the samples" in capfd.readouterr().err
    assert tifffile.imread(tmp_path / "c.tif").max() == 65535


@pytest.mark.filterwarnings("ignore::torchtv.DataWarning")
@given(st.sampled_from(["u1", "u2", "i2", "u4"]), st.floats(-3, 1), st.floats(-0.5, 0.5))
def test_the_sum_survives_any_integer_type(tmp_path, dtype, exponent, shift):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((9, 9), dtype))
    like, top = io.read(tmp_path / "a.tif"), np.iinfo(dtype).max
    levels = top * 10**exponent * (shift + torch.rand(1, 9, 9, dtype=torch.float64))
    io.write(tmp_path / "b.tif", levels / like.metadata.full_scale, like)
    change = tifffile.imread(tmp_path / "b.tif").sum(dtype=float) - levels.sum()
    assert abs(change) <= 0.0101 * levels.abs().sum()


def test_a_picture_tells_the_share_that_is_clipped(tmp_path):
    io.write(tmp_path / "a.png", torch.zeros(1, 4))
    with pytest.warns(DataWarning, match="25% of the samples"):
        io.write(tmp_path / "b.png", torch.tensor([[0, 0, 0, 3.0]]), io.read(tmp_path / "a.png"))


@pytest.mark.parametrize("tiles", ["", "--tile 32"])
@pytest.mark.parametrize("options", ["", "--bits 32", "--bits 8", "--bits 32 --keep-units"])
def test_a_scaled_geotiff_keeps_its_values(tmp_path, options, tiles):
    levels = LEVELS.copy()
    levels[:3] = 65535
    with geotiff(tmp_path / "a.tif", levels, nodata=65535) as file:
        file.scales, file.offsets = (1e-4,), (0.2,)
        file.update_tags(1, STATISTICS_MAXIMUM=5, name="red")
    run(f"denoise -w 0 {options} {tiles}", tmp_path / "a.tif", tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as file:
        stored = file.read(1, masked=True)
        values = stored * file.scales[0] + file.offsets[0]
        assert file.tags(1) == {"name": "red"}
    assert np.array_equal(values.mask, levels == 65535)
    assert abs(values - (1e-4 * levels + 0.2)).max() < (0.013 if "8" in options else 1e-6)
    assert "keep" not in options or abs(stored - levels).max() < 0.01


@pytest.mark.parametrize("tiles", ["", "--tile 32"])
def test_a_geotiffs_mask_is_used_and_kept(tmp_path, tiles):
    valid = np.ones((40, 50), bool)
    valid[10:20, 20:40] = False
    levels = np.where(valid, 100, 255).astype("u1")
    levels[30:] = 50
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), geotiff(tmp_path / "a.tif", levels) as file:
        file.write_mask(valid)
        file.build_overviews([2])
    assert np.array_equal(io.read(tmp_path / "a.tif").missing[0], ~valid)
    run(f"denoise -w 0.003 {tiles}", tmp_path / "a.tif", tmp_path / "b.tif")
    run(f"inpaint {tiles}", tmp_path / "a.tif", tmp_path / "c.tif")
    with rasterio.open(tmp_path / "b.tif") as smooth, rasterio.open(tmp_path / "c.tif") as filled:
        assert np.array_equal(smooth.read_masks(1) > 0, valid)
        assert np.array_equal(smooth.read(1)[valid], levels[valid])
        assert filled.read_masks(1).all() and abs(filled.read(1)[~valid] - 100.0).max() <= 1


@pytest.mark.parametrize(
    "call", ["denoise", "denoise --tile 16", "deblur --psf disk:1", "zoom", "decompose --tol 0.1"]
)
def test_what_no_data_holds_has_no_effect(tmp_path, capfd, call):
    results = []
    for nodata in (-9999, 1e30):
        levels = LEVELS.astype("f4")
        levels[:, 17:] = nodata
        geotiff(tmp_path / "a.tif", levels, nodata=nodata).close()
        run(f"{call} --force --max-iter 5 --tol 0", tmp_path / "a.tif", tmp_path / "b.tif")
        with rasterio.open(tmp_path / "b.tif") as file:
            results.append(file.read(1, masked=True))
    assert results[0].mask.mean() == pytest.approx(33 / 50) and "NaN" not in capfd.readouterr().err
    assert np.array_equal(results[0].filled(0), results[1].filled(0))


def test_imagej_has_a_unit_for_each_axis(tmp_path):
    fields = {"axes": "ZYX", "spacing": 0.3, "unit": "nm", "zunit": "micron"}
    stack = np.ones((3, 4, 5), "u1")
    tifffile.imwrite(
        tmp_path / "a.tif", stack, imagej=True, resolution=(0.01, 0.01), metadata=fields
    )
    metadata = io.read(tmp_path / "a.tif").metadata
    assert (metadata.spacing, metadata.unit) == (pytest.approx((300, 100, 100)), "nm")


def test_ome_zarr_has_units_and_a_scale_for_all_levels(tmp_path):
    units = zip("zyx", ("millimeter", "micrometer", "micrometer"), strict=True)
    pyramid = {
        "axes": [{"name": name, "unit": unit} for name, unit in units],
        "datasets": [{"path": "0", "coordinateTransformations": [{"scale": [0.003, 1, 1]}]}],
        "coordinateTransformations": [{"type": "scale", "scale": [5, 2, 2]}],
    }
    group = zarr.create_group(tmp_path / "a.zarr", attributes={"ome": {"multiscales": [pyramid]}})
    group.create_array("0", shape=(5, 6, 7), dtype="u1")
    assert describe(tmp_path / "a.zarr").spacing == pytest.approx((15, 2, 2))


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("encoding", "bits"),
    [
        ({"_FillValue": -9999.0}, None),
        ({"_FillValue": 60000, "dtype": "u2", "scale_factor": 0.01}, None),
        ({"_FillValue": 60000, "dtype": "u2", "scale_factor": 0.01}, 32),
    ],
)
def test_xarrays_fill_value_is_no_data(tmp_path, version, encoding, bits):
    heights = np.full((20, 30), 7, np.float32)
    heights[:5] = np.nan
    store, options = tmp_path / "a.zarr", {"consolidated": False, "zarr_format": version}
    xarray.Dataset({"h": (("y", "x"), heights)}).to_zarr(store, encoding={"h": encoding}, **options)
    streaming.stream(torchtv.denoise, store / "h", store / "g.zarr", weight=0.5, bit_depth=bits)
    result = xarray.open_zarr(store, **options)["g.zarr"].to_numpy()
    np.testing.assert_allclose(result, heights, rtol=1e-5)


def test_shards_are_kept(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=LEVELS, chunks=(4, 4), shards=(20, 28))
    streaming.stream(torchtv.denoise, tmp_path / "a.zarr", tmp_path / "b.zarr", weight=0, tile=24)
    result = zarr.open_array(tmp_path / "b.zarr")
    assert (result.chunks, result.shards) == ((4, 4), (20, 28))
    assert np.array_equal(result[...], LEVELS)


@pytest.mark.parametrize("segment", [b"\xff\xe3\x00\x04hi", b"\xff\xff\xff\xe0\x00\x04hi"])
def test_a_jpeg_with_fill_bytes_and_many_segments(segment):
    PIL.Image.fromarray((LEVELS // 256).astype("u1")).save(file := BytesIO(), "JPEG", quality=30)
    padded = file.getvalue().replace(b"\xff\xdb", b"\xff\xff" + 60 * segment + b"\xff\xdb", 1)
    assert torch.equal(torchtv.dejpeg(padded), torchtv.dejpeg(file.getvalue()))


def test_a_large_image_is_stored_in_runs_as_it_would_be_whole(tmp_path):
    levels = np.random.default_rng(0).integers(0, 256, (3, 700, 600), np.uint8)
    values = torch.from_numpy(levels / np.float32(255))
    torchtv.io.write(tmp_path / "a.png", values)
    like = torchtv.io.read(tmp_path / "a.png")
    assert torch.equal(like.data, values)
    values[2, 350:] = 2
    with pytest.warns(torchtv.DataWarning, match="clipping 17%"):
        torchtv.io.write(tmp_path / "b.png", values, like)
    assert values.max() == 2
