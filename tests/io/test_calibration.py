"""OME-TIFF, ImageJ, GeoTIFF and NIfTI keep their scale, as each one's own library reads it."""

import json
import struct
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchtv import DataWarning, io

pytestmark = pytest.mark.filterwarnings("error::torchtv.DataWarning")
ZOOMS = st.tuples(st.integers(1, 3), st.integers(1, 3))
DEPTHS = st.sampled_from([{}, {"bit_depth": 8}, {"bit_depth": 32}, {"keep_units": True}])
STEPS = st.tuples(*[st.floats(0.05, 9)] * 3)
PLAIN = {"metadata": None, "ome": False, "photometric": "minisblack"}
DYES = "ImageJ=1.53c\nchannels=3\nmode=composite\nunit=micron\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def levels(*shape):
    return np.random.default_rng(0).integers(20000, 60000, shape).astype("u2")


def copy(source, target, zoom=(1, 1), **options):
    """What the warnings name."""
    image = io.read(source)
    with warnings.catch_warnings(record=True, action="always") as told:
        io.write(target, image.data.kron(torch.ones(zoom)), image, **options)
    return [str(warning.message).rpartition(": ")[2] for warning in told]


@given(ZOOMS, DEPTHS, STEPS, st.sampled_from(["ZYX", "TZCYX", "CZYX"]))
def test_ome_values_and_sizes_survive(zoom, options, steps, axes):
    stack = levels(*[2] * (len(axes) - 2), 5, 6)
    sizes = {f"PhysicalSize{axis}": step for axis, step in zip("ZYX", steps, strict=True)}
    tifffile.imwrite("a.ome.tif", stack, metadata={"axes": axes, **sizes})
    assert copy("a.ome.tif", "b.ome.tif", zoom, **options) == []
    with tifffile.TiffFile("b.ome.tif") as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        top = {8: 255, 32: 1}.get(options.get("bit_depth"), 65535)
        assert file.series[0].axes == axes
        np.testing.assert_allclose(
            file.asarray() / top, np.kron(stack, np.ones(zoom)) / 65535, atol=2e-3
        )
    assert [pixels[name] for name in sizes] == pytest.approx(np.divide(steps, (1, *zoom)))


@given(ZOOMS, DEPTHS, STEPS)
def test_imagej_values_and_places_survive(zoom, options, steps):
    fields = {"axes": "ZYX", "unit": "um", "spacing": steps[0], "xorigin": 2, "yorigin": 3}
    fields |= {"cf": 0, "c0": -5.0, "c1": 0.01, "vunit": "mV", "min": 0, "max": 60000}
    density = 1 / steps[2], 1 / steps[1]
    tifffile.imwrite("a.tif", levels(2, 5, 6), imagej=True, resolution=density, metadata=fields)
    told = copy("a.tif", "b.tif", zoom, **options)
    with tifffile.TiffFile("b.tif") as file:
        new, stored, (across, down) = file.imagej_metadata, file.asarray(), file.pages[0].resolution
    places = (
        new["spacing"],
        (5 * zoom[0] - new["yorigin"]) / down,
        (6 * zoom[1] - new["xorigin"]) / across,
    )
    assert places == pytest.approx(np.multiply(steps, (1, 2, 4)), rel=1e-5)
    expected = np.kron(levels(2, 5, 6), np.ones(zoom))
    np.testing.assert_allclose(stored / new["max"], expected / 60000, atol=3e-3)
    if stored.dtype.kind == "f":  # which ImageJ never calibrates
        assert told == ["cf, c0, c1, vunit"] and "cf" not in new
    else:
        np.testing.assert_allclose(new["c0"] + new["c1"] * stored, 0.01 * expected - 5, atol=1.3)


@given(ZOOMS, DEPTHS, STEPS, st.sampled_from([1, 0.01]), st.sampled_from(["Area", "Point"]))
def test_geotiff_values_and_places_survive(zoom, options, steps, scale, kind):
    place = rasterio.Affine(steps[0], steps[1] - 1, 5e5, 0, -steps[2], 4e6)
    size = {"height": 5, "width": 6, "count": 2, "dtype": "uint16"}
    with rasterio.open("a.tif", "w", "GTiff", crs="EPSG:32633", transform=place, **size) as file:
        file.write(levels(2, 5, 6))
        file.scales, file.units = (scale, scale), ("m", "m")
        file.update_tags(AREA_OR_POINT=kind, SUN_ELEVATION=40, GSD=30, valid_range="{1,60000}")
    told = copy("a.tif", "b.tif", zoom, **options)
    with rasterio.open("b.tif") as file:
        values, tags = file.read() * np.reshape(file.scales, (2, 1, 1)), file.tags()
        assert file.crs == "EPSG:32633" and file.units == ("m", "m")
        corner = rasterio.transform.xy(place, 4, 5, offset="lr")
        assert file.xy(file.height - 1, file.width - 1, offset="lr") == pytest.approx(
            corner, abs=1e-6
        )
    np.testing.assert_allclose(values, scale * np.kron(levels(2, 5, 6), np.ones(zoom)), rtol=7e-3)
    is_rescaled = "bit_depth" in options
    stale = ["GSD"] * (is_rescaled or zoom != (1, 1)) + ["valid_range"] * is_rescaled
    assert told == [", ".join(stale)] * bool(stale)
    assert {"SUN_ELEVATION", "GSD", "valid_range"} - set(tags) == set(stale)


@given(ZOOMS, DEPTHS, STEPS, st.sampled_from(["i2", "f4"]))
def test_nifti_values_and_places_survive(zoom, options, steps, dtype):
    affine = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(*steps) * steps, steps)
    source = nibabel.Nifti1Image(levels(6, 5, 2) / 65535, affine, dtype=dtype)
    source.set_qform(affine, 1)
    for code in ("comment", "afni"):
        source.header.extensions.append(nibabel.nifti1.Nifti1Extension(code, b"text"))
    source.to_filename("a.nii")
    assert copy("a.nii", "b.nii", zoom, **options) == ["extension afni"] * (zoom != (1, 1))
    new = nibabel.load("b.nii")
    assert len(new.header.extensions) == 1 + (zoom == (1, 1))
    expected = np.kron(levels(6, 5, 2).T / 65535, np.ones(zoom)).T
    np.testing.assert_allclose(new.get_fdata(), expected, atol=2e-3)
    corner = [new.shape[0] - 0.5, new.shape[1] - 0.5, 1, 1]
    for form in (new.get_sform(), new.get_qform()):
        np.testing.assert_allclose(form @ corner, affine @ [5.5, 4.5, 1, 1], atol=0.02)


def ome_xml(files, own, sizes="", more=""):
    images = "".join(
        f'<Image ID="Image:{n}"><Pixels ID="Pixels:{n}" DimensionOrder="XYZCT" Type="uint16" '
        f'SizeX="8" SizeY="8" SizeZ="3" SizeC="1" SizeT="1" PhysicalSizeX="{n + 1}" {sizes}>'
        f'<Channel ID="Channel:{n}:0" SamplesPerPixel="1"/><TiffData PlaneCount="3">'
        f'<UUID FileName="{name}">urn:uuid:{n}</UUID></TiffData></Pixels>'
        + '<ROIRef ID="ROI:0"/>' * ("ROI" in more)
        + "</Image>"
        for n, name in enumerate(files)
    )
    space = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{space}" UUID="urn:uuid:{own}">{images}{more}</OME>'


@pytest.mark.parametrize("manner", ["listed", "alone", "companion"])
def test_a_file_of_a_set_gives_its_own_position(manner):
    names = ["pos0.ome.tif", "pos1.ome.tif"]
    Path("set.companion.ome").write_text(ome_xml(names, 9))
    stub = '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:9"/>'
    for n in (1,) if manner == "alone" else (0, 1):
        xml = ome_xml([], n, more=stub) if manner == "companion" else ome_xml(names, n)
        stored = np.full((3, 8, 8), 100 + n, "u2")
        tifffile.imwrite(names[n], stored, description=xml, compression="zlib", **PLAIN)
    assert copy("pos1.ome.tif", "b.ome.tif") == []
    with tifffile.TiffFile("b.ome.tif") as file:
        assert (file.asarray() == 101).all() and 'PhysicalSizeX="2"' in file.ome_metadata


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif"])
def test_a_series_is_chosen_and_never_replaces_the_others(name):
    with tifffile.TiffWriter(name) as file:
        for n in (1, 2):
            file.write(levels(5, 4 + n), metadata={"PhysicalSizeX": n})
    with pytest.warns(DataWarning, match="holds 2 images.*--series"):
        assert io.read(name).data.shape == (1, 5, 5)
    io.write("b.tif", image := io.read(name, series=1))
    np.testing.assert_array_equal(tifffile.imread("b.tif"), levels(5, 6))
    assert io.read("b.tif").metadata.spacing == ((2, 2) if "ome" in name else None)
    assert "ome" in name or json.loads(tifffile.tiffcomment("b.tif"))["PhysicalSizeX"] == 2
    with pytest.raises(ValueError, match="holds more than the result"):
        io.write(name, image)


def test_regions_are_kept_until_a_zoom():
    region = '<ROI ID="ROI:0"><Union><Point ID="Shape:0" X="3" Y="4"/></Union></ROI>'
    xml = ome_xml(["a.tif"], 0, more=region)
    tifffile.imwrite("a.tif", levels(3, 8, 8), description=xml, **PLAIN)
    assert copy("a.tif", "b.tif") == [] and 'X="3"' in tifffile.tiffcomment("b.tif")
    assert copy("a.tif", "b.tif", (2, 2)) == ["ROI"] and "ROI" not in tifffile.tiffcomment("b.tif")


def test_a_micro_manager_stack_keeps_its_ome_metadata():
    """As https://micro-manager.org/Micro-Manager_Image_File_Stacks lays it out."""
    name, planes = "a_MMStack.ome.tif", levels(3, 8, 8)
    summary = json.dumps({"MicroManagerVersion": "2.0", "Frames": 1, "Channels": 1, "Slices": 3})
    texts = summary, ome_xml([name], 0, 'PhysicalSizeZ="5"')
    summary, xml = (text.encode() + b" " * (len(text) % 2) for text in texts)
    extra = xml + b"\0\0" + struct.pack("<II", 1, 1) + b'{"a": 1}'
    at, index = 40 + len(summary), struct.pack("<II", 3453623, 3)
    ratio, first, body = at + len(xml) + 2, at + len(extra), b""
    for z, pixels in enumerate(planes):
        here, shorts = first + len(body), {256: 8, 257: 8, 258: 16, 259: 1, 262: 1, 277: 1, 278: 8}
        tags = [(code, 3, 1, value) for code, value in shorts.items()]
        tags += [(270, 2, len(xml) + 1, at), (273, 4, 1, here + 162), (279, 4, 1, pixels.nbytes)]
        tags += [(282, 5, 1, ratio), (283, 5, 1, ratio), (51123, 2, 8, ratio + 8)]
        body += struct.pack("<H", 13) + b"".join(struct.pack("<HHII", *t) for t in sorted(tags))
        body += struct.pack("<I", (here + 162 + pixels.nbytes) * (z < 2)) + pixels.tobytes()
        index += struct.pack("<5I", 0, z, 0, 0, here)
    offsets = 54773648, first + len(body), 483765892, 0, 99384722, 0, 2355492, len(summary)
    head = b"II*\0" + struct.pack("<9I", first, *offsets)
    Path(name).write_bytes(head + summary + extra + body + index)
    assert copy(name, "b.ome.tif") == ["Micro-Manager's notes on each plane"]
    assert io.read("b.ome.tif").metadata.spacing == (5, 1, 1)
    np.testing.assert_array_equal(tifffile.imread("b.ome.tif"), planes)


@pytest.mark.parametrize("dialect", ["ome", "imagej"])
def test_a_z_step_is_never_invented(cli, dialect):
    sizes = {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "unit": "um"}
    tifffile.imwrite(
        "a.tif", levels(5, 8, 8), resolution=(10, 10), metadata=sizes, **{dialect: True}
    )
    assert io.read("a.tif").metadata.spacing == (0.1, 0.1)
    status, _, (line,) = cli("deblur a.tif -o b.tif --psf widefield:na=1.4,wavelength=0.52")
    assert status == 1 and "distance between its slices" in line
    with pytest.warns(DataWarning, match="no distance between its slices"):
        io.write("b.nii", io.read("a.tif"))


def test_three_dyes_stored_as_colours_stay_dyes(cli):
    scene, spots = np.full((32, 32, 3), 1000), np.zeros((32, 32), bool)
    spots[4::8, 4::8] = spots[5::8, 4::8] = True
    scene[spots, 0] += 150
    plain = {"photometric": "rgb", "metadata": None, "resolution": (20, 20)}
    tifffile.imwrite("a.tif", scene.astype("u2"), description=DYES, **plain)
    assert cli("denoise a.tif -o b.tif -w 0.0003")[::2] == (0, [])
    assert copy("a.tif", "c.tif", keep_units=True) == []
    with tifffile.TiffFile("b.tif") as same, tifffile.TiffFile("c.tif") as floats:
        assert (same.asarray()[..., 1:] == 1000).all() and same.asarray()[spots, 0].min() > 1050
        np.testing.assert_allclose(floats.asarray(), scene.transpose(2, 0, 1), rtol=1e-6)
        for file in (same, floats):
            fields = file.imagej_metadata
            assert (fields["unit"], fields["mode"], fields["channels"]) == (
                "micron",
                "composite",
                3,
            )
            assert file.pages[0].resolution == (20, 20)


def test_a_mosaics_pixel_size_outlasts_its_ome_xml():
    tifffile.imwrite("a.ome.tif", levels(6, 8), metadata={"PhysicalSizeX": 0.2})
    with pytest.warns(DataWarning, match="the OME-XML, but for the voxel size"):
        io.write("b.tif", torch.rand(3, 6, 8), io.read("a.ome.tif"))
    assert io.read("b.tif").metadata.spacing == (0.2, 0.2)


def test_a_zoom_drops_a_description_that_states_sizes():
    for text, told in (("A scan of 1987", []), ("Aperio|MPP = 0.499", ["the description"])):
        tifffile.imwrite("a.tif", levels(6, 8), description=text, metadata=None)
        assert copy("a.tif", "b.tif", (2, 2)) == told
        with tifffile.TiffFile("b.tif") as file:
            assert file.pages[0].description == ("" if told else text)
