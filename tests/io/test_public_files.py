"""Other people's files, against Pillow, libtiff, libspng and LibRaw."""

import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageOps
import pytest
import rawpy
import tifffile
import torch

from torchtv import io


def files(shared_data, *patterns):
    found = [path for pattern in patterns for path in sorted(shared_data.glob(pattern))]
    assert found
    return found


def interleaved(image):
    planes = image.data.expand(3, -1, -1) if len(image.data) == 1 else image.data
    alpha = torch.ones_like(planes[0]) if image.alpha is None else image.alpha
    return torch.cat([planes, alpha[None]]).movedim(0, -1).numpy()


def test_png_and_jpeg_read_as_pillow_does(shared_data):
    for path in files(shared_data, "formats/png/*", "formats/jpeg/*", "formats/exif/*"):
        image = io.read(path)
        if image.metadata.bit_depth == 16:
            continue
        with PIL.Image.open(path) as picture:
            expected = np.asarray(PIL.ImageOps.exif_transpose(picture).convert("RGBA"))
        assert np.abs(interleaved(image) * 255 - expected).max() < 1e-3, path


def test_16_bit_png_reads_as_pillow_and_libspng_do(shared_data):
    with PIL.Image.open(grey := shared_data / "formats/png/basn0g16.png") as picture:
        assert np.array_equal((io.read(grey).data[0] * 65535).round(), picture)
    with PIL.Image.open(rgb := shared_data / "formats/png/basn2c16.png") as high_bytes:
        assert np.array_equal((io.read(rgb).data.movedim(0, -1) * 65535).round() // 256, high_bytes)
    rgba = shared_data / "formats/png/basn6a16.png"
    expected = imagecodecs.spng_decode(rgba.read_bytes())
    assert np.array_equal(np.rint(interleaved(io.read(rgba)) * 65535), expected)


@pytest.mark.parametrize(
    ("name", "scale"),
    [
        ("12bit.cropped.tiff", 4095),
        ("gradient-1c-32b-float.tiff", 1),
        ("int16.tif", 1),
        ("issue_69_lzw.tiff", 65535),
        ("minisblack-1c-16b.tiff", 65535),
        ("miniswhite-1c-1b.tiff", 1),
        ("planar-rgb-u8.tif", 255),
        ("tiled-jpeg-ycbcr.tif", 255),
    ],
)
def test_tiff_reads_as_pillow_does(shared_data, name, scale):
    path = shared_data / "formats/tiff" / name
    with PIL.Image.open(path) as picture:
        expected = np.atleast_3d(np.asarray(picture).astype(float))
    assert np.abs(io.read(path).data.movedim(0, -1).numpy() * scale - expected).max() < 0.01


def test_tiff_palettes_stacks_and_channels(shared_data):
    folder = shared_data / "formats/tiff"
    for name, index in (("palette-1c-8b.tiff", ()), ("mri.tif", (slice(None), 13))):
        with PIL.Image.open(folder / name) as picture:
            picture.seek(13 if index else 0)
            expected = np.asarray(picture.convert("RGB")) / 255
        actual = io.read(folder / name).data[index].movedim(0, -1).numpy()
        assert np.abs(actual - expected).max() <= 1 / 255

    def libtiff(name, index=0):
        return imagecodecs.tiff_decode((folder / name).read_bytes(), index)

    ome = io.read(folder / "multi-channel.ome.tif").data
    assert np.array_equal(ome, libtiff("multi-channel.ome.tif", None))
    rgb = io.read(folder / "rgb-3c-16b.tiff").data.movedim(0, -1)
    assert np.array_equal((rgb * 65535).round(), libtiff("rgb-3c-16b.tiff"))
    ladder = io.read(folder / "minisblack-2c-8b-alpha.tiff")
    both = torch.stack([ladder.data[0], ladder.alpha])
    assert np.array_equal((both * 255).round(), libtiff("minisblack-2c-8b-alpha.tiff"))


def test_every_file_survives_a_round_trip(shared_data, tmp_path):
    for path in files(shared_data, "formats/*/*", "satellite/*"):
        before = io.read(path)
        copy = tmp_path / path.name.replace(".jpg", ".png")
        io.write(copy, before.data, like=before)
        after = io.read(copy)
        assert torch.equal(after.data, before.data), path
        assert after.alpha is before.alpha or torch.equal(after.alpha, before.alpha), path
        for name in ("bit_depth", "dtype", "axes", "icc_profile", "exif", "xmp", "spacing"):
            assert getattr(after.metadata, name) == getattr(before.metadata, name), (path, name)
        assert after.metadata.resolution == pytest.approx(before.metadata.resolution, abs=0.02)
        for name in ("chunks", "text", "geo", "description"):
            old, new = before.metadata.native.get(name), after.metadata.native.get(name)
            assert (new or None) == (old or None), (path, name)


def test_a_zoomed_scene_covers_the_same_ground(shared_data, tmp_path):
    scene = io.read(shared_data / "satellite/SP27GTIF.tiff")
    io.write(tmp_path / "x.tif", scene.data.repeat_interleave(2, 1).repeat_interleave(2, 2), scene)
    with tifffile.TiffFile(tmp_path / "x.tif") as file:
        assert file.geotiff_metadata["ModelPixelScale"] == [16.4, 16.4, 0]
        assert file.geotiff_metadata["ModelTiepoint"] == [0, 0, 0, 681480, 1913050, 0]


@pytest.mark.parametrize("name", ["CRW_0113.CRW", "colorchart.dng"])
def test_raw_develops_as_libraw_does(shared_data, name):
    image = io.read(shared_data / "raw" / name)
    assert image.metadata.sensor.pattern == ("RG", "GB")
    cell = image.data[0]
    green = (cell[::2, 1::2] + cell[1::2, ::2]) / 2
    ours = io.develop(torch.stack([cell[::2, ::2], green, cell[1::2, 1::2]]), image.metadata.sensor)
    with rawpy.imread(str(shared_data / "raw" / name)) as raw:
        theirs = raw.postprocess(half_size=True, use_camera_wb=True, gamma=(2.4, 12.92)) / 255
    assert np.abs(ours.movedim(0, -1).numpy() - theirs).mean() < 0.01


@pytest.mark.parametrize("name", ["CRW_0113.CRW", "colorchart.dng"])
def test_a_cut_off_raw_file_is_refused_quietly(shared_data, tmp_path, capfd, name):
    content = (shared_data / "raw" / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) // 2])
    with pytest.raises(ValueError, match="cut off"):
        io.read(tmp_path / name)
    assert capfd.readouterr().err == ""
