"""HEIC, CZI, ND2, LIF and netCDF: formats that are read, and written as others."""

import json
import struct
from pathlib import Path

import nd2
import numpy as np
import PIL.Image
import pillow_heif
import pytest
import rasterio
import scipy.io
import tifffile
from ome_types import from_xml
from pylibCZIrw import czi

from torchtv import DataWarning, io

STACK = np.random.default_rng(0).integers(0, 4000, (2, 3, 10, 12), np.uint16)  # C, Z, Y, X
UNCHANGED = "-w 0 --quiet"


def ome_of(name):
    with tifffile.TiffFile(name) as file:
        return file.asarray(), from_xml(file.ome_metadata)


def sizes(ome):
    pixels = ome.images[0].pixels
    return pixels.physical_size_z, pixels.physical_size_y, pixels.physical_size_x


def test_heic_is_upright_and_keeps_its_profile_and_exif(cli):
    levels = np.zeros((32, 48, 3), np.uint8)
    levels[:16, :16] = 200, 100, 50
    exif, profile = PIL.Image.Exif(), bytes(16) + b"RGB " + bytes(200)
    exif[274], exif[271] = 6, "Maker"
    saved = pillow_heif.from_bytes("RGB", (48, 32), levels.tobytes())
    saved.save("a.heic", exif=exif.tobytes(), icc_profile=profile, quality=-1, chroma=444)
    assert cli(f"denoise a.heic -o out {UNCHANGED}")[::2] == (0, [])
    result = PIL.Image.open("out/a.png")
    np.testing.assert_allclose(result, np.rot90(levels, -1), atol=3)
    assert result.info["icc_profile"] == profile
    assert (result.getexif()[271], result.getexif().get(274, 1)) == ("Maker", 1)
    Path("a.heic").write_bytes(Path("a.heic").read_bytes()[:-20])
    with pytest.raises(ValueError, match="cut off"):
        io.read("a.heic")


def test_heic_of_ten_bits_with_alpha(tmp_path):
    levels = np.full((16, 16, 4), (10000, 20000, 30000, 40000), np.uint16)
    pillow_heif.from_bytes("RGBA;16", (16, 16), levels.tobytes()).save(
        tmp_path / "a.heic", quality=-1
    )
    image = io.read(tmp_path / "a.heic")
    found = [*image.data[:, 8, 8], image.alpha[8, 8]]
    np.testing.assert_allclose(found, levels[8, 8] / 65535, atol=0.004)
    assert image.metadata.bit_depth == 16


def test_czi_scenes_keep_their_levels_and_voxels(cli):
    with czi.create_czi("a.czi") as file:
        for scene, c, z in np.ndindex(2, 2, 3):
            file.write(STACK[c, z] + scene, (50 * scene, 0), {"C": c, "Z": z}, scene=scene)
        file.write_metadata("", {0: "DAPI", 1: "GFP"}, 1e-7, 2e-7, 5e-7)
    status, _, (warning,) = cli(f"denoise a.czi -o out {UNCHANGED}")
    stored, ome = ome_of("out/a.ome.tif")
    assert status == 0 and "2 images" in warning and np.array_equal(stored, STACK)
    assert sizes(ome) == pytest.approx((0.5, 0.2, 0.1))
    assert [channel.name for channel in ome.images[0].pixels.channels] == ["DAPI", "GFP"]
    assert np.array_equal((65535 * io.read("a.czi", series=1).data).round(), STACK + 1)
    report = json.loads(
        cli("denoise a.czi --series 1 -o b.ome.tif --json --max-iter 2 --tol 0").out
    )
    assert (report["warnings"], type(report["iterations"])) == ([], int)  # one volume
    with pytest.raises(ValueError, match="the images are 0, 1"):
        io.read("a.czi", series=2)
    with pytest.raises(ValueError, match="past the limit"):
        io.read("a.czi", series=0, limits=io.Limits(pixels=300))


def test_czi_colours_are_stored_blue_first(tmp_path):
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        file.write(np.full((4, 4, 3), (0, 51, 255), np.uint8))
    assert io.read(tmp_path / "a.czi").data[:, 0, 0].tolist() == pytest.approx([1, 0.2, 0])


def save_lif(name):
    """One series, laid out as Leica's software does: XML, then a block of samples."""
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="Red" IsLUTInverted="0" BitInc="0" '
        f'BytesInc="{c * STACK.strides[0]}"/>'
        for c in range(2)
    )
    axes = "".join(
        f'<DimensionDescription DimID="{i}" NumberOfElements="{STACK.shape[-i]}" Origin="0" '
        f'Length="{step * (STACK.shape[-i] - 1)}" Unit="m" BitInc="0" '
        f'BytesInc="{STACK.strides[-i]}"/>'
        for i, step in ((1, 1e-7), (2, 2e-7), (3, -5e-7))
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="a"><Children><Element Name="Nucleus">'
        f"<Data><Image><ImageDescription><Channels>{channels}</Channels><Dimensions>{axes}"
        '</Dimensions></ImageDescription><Attachment Name="HardwareSetting">'
        '<ATLConfocalSettingDefinition NumericalAperture="1.3" RefractionIndex="1.46"/>'
        f'</Attachment></Image></Data><Memory Size="{STACK.nbytes}" MemoryBlockID="B"/></Element>'
        "</Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, STACK.nbytes, 0x2A, 1) + b"B\0"
    Path(name).write_bytes(head + block + STACK.tobytes())


def test_lif_keeps_its_levels_voxels_and_lens(cli):
    save_lif("a.lif")
    assert cli(f"denoise a.lif -o b.ome.tif {UNCHANGED}")[::2] == (0, [])
    stored, ome = ome_of("b.ome.tif")
    assert np.array_equal(stored, STACK) and sizes(ome) == pytest.approx((0.5, 0.2, 0.1))
    assert ome.instruments[0].objectives[0].lens_na == 1.3
    assert io.read("a.lif", series="Nucleus").metadata.optics.immersion == 1.46


def test_a_real_nd2(cli, shared_data):
    if not (source := shared_data / "microscope" / "cluster.nd2").exists():
        pytest.skip("cluster.nd2 is absent from the public data")
    assert cli(f"denoise {source} -o out {UNCHANGED}")[::2] == (0, [])
    stored, ome = ome_of("out/cluster.ome.tif")
    assert np.array_equal(stored, nd2.imread(source).swapaxes(1, 2))
    assert sizes(ome) == pytest.approx((0.5, 0.16781, 0.16781), rel=1e-4)
    assert [c.emission_wavelength for c in ome.images[0].pixels.channels] == [525, 700]


def save_netcdf(name):
    """Packed kelvins at two times, with the southern row first, and a second variable."""
    with scipy.io.netcdf_file(name, "w") as file:
        places = {"time": [0, 6], "lat": 40 + np.arange(10) / 2, "lon": np.arange(12) / 4}
        units = "hours since 2020-01-01", "degrees_north", "degrees_east"
        for (axis, values), unit in zip(places.items(), units, strict=True):
            file.createDimension(axis, len(values))
            variable = file.createVariable(axis, "d", (axis,))
            variable[:], variable.units = values, unit
        for label, levels in (("heat", STACK[0, :2]), ("wind", STACK[1, :2])):
            variable = file.createVariable(label, "h", tuple(places))
            variable[:], variable.units = levels, "K"
            variable.scale_factor, variable.add_offset = np.float64(0.01), np.float64(250)
            variable._FillValue = variable[0, 0, 0] = np.int16(-999)


def test_netcdf_keeps_its_units_and_its_place(cli):
    save_netcdf("a.nc")
    status, _, (warning,) = cli("denoise a.nc -o out -w 1e-6 --tol 0 --max-iter 2 --quiet")
    assert status == 0 and "0 (heat), 1 (wind)" in warning
    expected = 250 + 0.01 * STACK[:, :2, ::-1]
    expected[:, 0, -1, 0] = np.nan
    with rasterio.open("out/a.tif") as file:
        np.testing.assert_allclose(file.read(), expected[0], atol=0.01)
        assert file.xy(9, 2) == (0.5, 40) and np.isnan(file.nodata)
        assert (file.tags(2)["units"], file.tags(2)["NETCDF_DIM_time"]) == ("K", "6")
    np.testing.assert_allclose(io.read("a.nc", series="wind").data, expected[1], atol=1e-4)
    with pytest.warns(DataWarning, match="georeferencing"):
        io.write("b.npy", io.read("a.nc", series=0))
    Path("a.nc").write_bytes(Path("a.nc").read_bytes()[:-100])
    with pytest.raises(ValueError, match="cut off"):
        io.read("a.nc")
