import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageOps
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchtv import io
from torchtv.io.pixels.levels import to_float, to_stored


def noise(*shape, dtype=np.uint8):
    return np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def copy(source, target, zoom=1, **options):
    image = io.read(source)
    data = image.data.repeat_interleave(zoom, -2).repeat_interleave(zoom, -1)
    io.write(target, data, like=image, **options)
    return target


@given(st.sampled_from(["u1", "u2", "u4", "i1", "i2", "i4", ">u2"]), st.data())
def test_every_level_survives_floats(dtype, data):
    limits = np.iinfo(dtype)
    drawn = data.draw(st.lists(st.integers(limits.min, limits.max)))
    levels = np.array([limits.min, limits.max, *drawn], dtype)
    assert np.array_equal(to_stored(to_float(levels), dtype), levels)


def test_an_overshoot_is_rounded_and_clipped(tmp_path):
    io.write(tmp_path / "a.png", torch.tensor([[-0.2, 0.4 / 255, 0.6 / 255, 1.003, 1.5]]))
    assert np.asarray(PIL.Image.open(tmp_path / "a.png")).tolist() == [[0, 0, 1, 255, 255]]


def test_16_bit_colour_png_keeps_every_level_under_any_name(tmp_path):
    levels = noise(5, 7, 4, dtype=np.uint16)
    (tmp_path / "a.jpg").write_bytes(imagecodecs.png_encode(levels))
    written = copy(tmp_path / "a.jpg", tmp_path / "b.png")
    assert np.array_equal(imagecodecs.spng_decode(written.read_bytes()), levels)
    assert np.array_equal(tifffile.imread(copy(written, tmp_path / "c.tif")), levels)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_orientation_is_applied_once(tmp_path, orientation, suffix):
    exif, source = PIL.Image.Exif(), tmp_path / f"a{suffix}"
    exif.update({274: orientation, 271: "Maker"})
    PIL.Image.fromarray(noise(9, 14, 3)).save(source, exif=exif, dpi=(100, 200))
    expected = np.asarray(PIL.ImageOps.exif_transpose(PIL.Image.open(source)))
    for name in ("b.png", "b.tif"):
        result = PIL.Image.open(copy(source, tmp_path / name))
        assert np.array_equal(PIL.ImageOps.exif_transpose(result), expected)
        dpi = (200, 100) if orientation > 4 else (100, 200)
        assert result.info["dpi"] == pytest.approx(dpi, abs=0.02)
    assert result.getexif()[271] == "Maker"


@pytest.mark.parametrize("source", [".jpg", ".png", ".tif", ".webp"])
@pytest.mark.parametrize("target", [".jpg", ".png", ".tif"])
def test_the_colour_profile_crosses_formats(tmp_path, source, target):
    profile = imagecodecs.cms_profile("adobergb")
    PIL.Image.fromarray(noise(8, 8, 3)).save(tmp_path / f"a{source}", icc_profile=profile)
    result = PIL.Image.open(copy(tmp_path / f"a{source}", tmp_path / f"b{target}"))
    assert result.info["icc_profile"] == profile


@pytest.mark.parametrize("mode", ["1", "L", "P", "CMYK", "YCbCr", "RGBA", "LA"])
def test_tiff_colour_models(tmp_path, mode):
    picture = PIL.Image.fromarray(noise(6, 9, 3)).convert(mode)
    picture.save(tmp_path / "a.tif")
    result = PIL.Image.open(copy(tmp_path / "a.tif", tmp_path / "b.png")).convert("RGB")
    assert np.abs(np.asarray(result, int) - np.asarray(picture.convert("RGB"))).max() <= 1


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("appended", [False, True])
def test_three_grey_slices_stay_three_grey_slices(tmp_path, metadata, appended):
    stack = noise(3, 6, 4)
    for part in stack if appended else [stack]:
        tifffile.imwrite(
            tmp_path / "a.tif", part, photometric="minisblack", metadata=metadata, append=True
        )
    assert io.read(tmp_path / "a.tif").data.shape == (1, 3, 6, 4)
    with tifffile.TiffFile(copy(tmp_path / "a.tif", tmp_path / "b.tif")) as file:
        assert [page.shape for page in file.pages] == [(6, 4)] * 3
        assert np.array_equal(file.asarray(), stack)


@pytest.mark.parametrize("dtype", ["u1", ">u2", "u4", "i2", "i4", "f2", "f4", "f8", "c8"])
@pytest.mark.parametrize(
    "options", [{}, {"compression": "lzw", "tile": (16, 16)}, {"bigtiff": True}]
)
def test_tiff_types_and_layouts(tmp_path, dtype, options):
    bands = noise(5, 20, 18).astype(dtype)
    tifffile.imwrite(
        tmp_path / "a.tif", bands, photometric="minisblack", planarconfig="separate", **options
    )
    assert io.read(tmp_path / "a.tif").data.shape == (5, 20, 18)
    result = tifffile.imread(copy(tmp_path / "a.tif", tmp_path / "b.tif"))
    assert result.dtype.name == bands.dtype.name and np.array_equal(result, bands)


def test_imagej_hyperstack_keeps_axes_and_calibration(tmp_path):
    stack = noise(2, 3, 4, 5, 6, dtype=np.uint16)
    fields = {"axes": "TZCYX", "spacing": 2.0, "unit": "um", "finterval": 0.1, "Info": "notes"}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, resolution=(4, 2), metadata=fields)
    image = io.read(tmp_path / "a.tif")
    assert image.metadata.spacing == (2, 0.5, 0.25)
    assert np.array_equal((image.data[1, 3:] * 65535).round(), stack[1, :, 1])
    with tifffile.TiffFile(copy(tmp_path / "a.tif", tmp_path / "b.tif", zoom=2)) as file:
        assert np.array_equal(file.asarray()[..., ::2, ::2], stack)
        assert file.series[0].axes == fields.pop("axes")
        assert fields.items() <= file.imagej_metadata.items()
        assert file.pages[0].resolution == (8, 4)


@pytest.mark.parametrize("dialect", ["imagej", "ome"])
def test_a_stack_of_rgb_pictures_has_three_channels(tmp_path, dialect):
    tifffile.imwrite(tmp_path / "a.tif", noise(4, 5, 6, 3), **{dialect: True})
    assert io.read(tmp_path / "a.tif").data.shape == (3, 4, 5, 6)
    result = tifffile.imread(copy(tmp_path / "a.tif", tmp_path / "b.tif"))
    assert np.array_equal(result, noise(4, 5, 6, 3))


def test_an_imagej_display_table_is_not_a_palette(tmp_path):
    table = noise(3, 256, dtype=np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", noise(5, 6), imagej=True, colormap=table)
    assert io.read(tmp_path / "a.tif").data.shape == (1, 5, 6)
    with tifffile.TiffFile(copy(tmp_path / "a.tif", tmp_path / "b.tif")) as file:
        assert np.array_equal(file.pages[0].colormap, table)
        assert np.array_equal(file.asarray(), noise(5, 6))


@pytest.mark.parametrize("axes", ["ZCYX", "CZYX", "TZYX"])
def test_ome_keeps_axes_and_calibration(tmp_path, axes):
    stack = noise(2, 5, 6, 7, dtype=np.uint16)
    fields = {"axes": axes, "Name": "célula", "PhysicalSizeX": 0.2, "PhysicalSizeY": 0.2}
    fields |= {"PhysicalSizeZ": 900, "PhysicalSizeZUnit": "nm"}
    tifffile.imwrite(tmp_path / "a.ome.tif", stack, metadata=fields)
    assert io.read(tmp_path / "a.ome.tif").metadata.spacing == pytest.approx((0.9, 0.2, 0.2))
    with tifffile.TiffFile(copy(tmp_path / "a.ome.tif", tmp_path / "b.tif", zoom=2)) as file:
        assert (file.series[0].kind, file.series[0].axes) == ("ome", axes)
        assert file.series[0].name == "célula"
        assert np.array_equal(file.asarray()[..., ::2, ::2], stack)
        assert (
            tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]["PhysicalSizeX"] == 0.1
        )


@pytest.mark.parametrize(("raster_type", "centre"), [(1, 0.5), (2, 0.0)])
def test_a_zoom_keeps_a_rotated_grid_in_place(tmp_path, raster_type, centre):
    matrix = np.array([[3, 1, 0, 100], [1, -3, 0, 900], [0, 0, 0, 0], [0, 0, 0, 1.0]])
    keys = (1, 1, 0, 1, 1025, 0, 1, raster_type)
    tags = [(34264, "d", 16, matrix.ravel()), (34735, "H", 8, keys), (42113, "s", 0, "255")]
    tifffile.imwrite(tmp_path / "a.tif", noise(4, 6), extratags=tags)
    with tifffile.TiffFile(copy(tmp_path / "a.tif", tmp_path / "b.tif", zoom=3)) as file:
        zoomed = np.reshape(file.pages[0].tags[34264].value, (4, 4))
        assert file.pages[0].nodata == 255
    # Pixel (2, 1) shares its centre with pixel (7, 4) of the zoom.
    old, new = ([x + centre, y + centre, 0, 1] for x, y in ((2, 1), (7, 4)))
    assert zoomed @ new == pytest.approx(matrix @ old)
    with pytest.warns(UserWarning, match="georeferencing"):
        copy(tmp_path / "a.tif", tmp_path / "b.png")


@pytest.mark.parametrize(
    ("stored", "folded"),
    [
        ((9,), (1, 1, 9)),
        ((8, 9), (1, 8, 9)),
        ((8, 9, 3), (3, 8, 9)),
        ((3, 8, 9), (3, 8, 9)),
        ((7, 8, 9), (1, 7, 8, 9)),
        ((2, 7, 8, 9), (2, 7, 8, 9)),
    ],
)
def test_npy_keeps_its_layout(tmp_path, stored, folded):
    array = np.asfortranarray(noise(*stored).astype(">f8"))
    np.save(tmp_path / "a.npy", array)
    assert io.read(tmp_path / "a.npy").data.shape == folded
    assert np.array_equal(np.load(copy(tmp_path / "a.npy", tmp_path / "b.npy")), array)


@pytest.mark.parametrize("suffix", [".tif", ".npy"])
@pytest.mark.parametrize("shape", [(1, 5, 6), (2, 5, 6), (3, 5, 6), (1, 3, 5, 6), (3, 2, 5, 6)])
def test_floats_without_an_original(tmp_path, suffix, shape):
    data = 100 * torch.randn(shape)
    io.write(tmp_path / f"a{suffix}", data.requires_grad_())
    assert torch.equal(io.read(tmp_path / f"a{suffix}").data, data)


def test_a_format_that_would_lose_the_data_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "heights.tif", noise(4, 5).astype(np.int16))
    PIL.Image.fromarray(noise(4, 5, 4)).save(tmp_path / "clear.png")
    with pytest.raises(ValueError, match="hold only 0 to 1"):
        copy(tmp_path / "heights.tif", tmp_path / "b.png")
    with pytest.raises(ValueError, match="transparency"):
        copy(tmp_path / "clear.png", tmp_path / "b.jpg")
    with pytest.raises(ValueError, match="NaN"):
        io.write(tmp_path / "b.png", torch.full((4, 5), torch.nan))
    with pytest.raises(ValueError, match="one grey or RGB picture"):
        io.write(tmp_path / "b.png", torch.rand(1, 3, 4, 5))
    with pytest.raises(ValueError, match="end the name"):
        io.write(tmp_path / "b.doc", torch.rand(4, 5))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["clear.png", "heights.tif"]


@pytest.mark.parametrize("orientation", [1, 3, 6, 8])
def test_a_turned_raw_file_turns_its_pattern(tmp_path, orientation):
    red, green, blue = 1100, 2100, 3100
    tags = [
        (274, "H", 1, orientation),
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50714, "H", 1, 100),
        (50717, "H", 1, 4100),
    ]
    mosaic = np.tile(np.uint16([[red, green], [green, blue]]), (24, 32))
    tifffile.imwrite(tmp_path / "a.tif", mosaic, photometric="cfa", extratags=tags, metadata=None)
    image = io.read(tmp_path / "a.tif")
    turned = np.rot90(mosaic, {1: 0, 3: 2, 6: -1, 8: 1}[orientation])
    assert np.allclose(image.data[0], (turned - 100) / 4000)
    levels = {"R": red, "G": green, "B": blue}
    tile = [[levels[letter] for letter in row] for row in image.metadata.sensor.pattern]
    assert tile == turned[:2, :2].tolist()
