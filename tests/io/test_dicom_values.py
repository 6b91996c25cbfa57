"""What a DICOM result says of its values and its geometry is true, as pydicom reads it."""

import shutil
from pathlib import Path

import numpy as np
import pydicom
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pydicom import uid
from scipy.spatial.transform import Rotation

from tests.dicom_files import enhanced, instance, item, noise, plane, values_of
from torchtv import DataWarning, io

pytestmark = pytest.mark.filterwarnings("error::torchtv.DataWarning", "ignore:.*a wider range")
SAMPLES = Path(pydicom.__file__).parent / "data" / "test_files"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def far_corner(dataset):
    along, down = np.reshape(dataset.ImageOrientationPatient, (2, 3))
    height, width = (np.array([dataset.Rows, dataset.Columns]) - 0.5) * dataset.PixelSpacing
    return dataset.ImagePositionPatient + height * down + width * along


@given(
    st.sampled_from(["u2", "i2"]),
    st.sampled_from([(1, 1, 1), (0.5, 0.5, 0.5), (1, 2, 3.5)]),
    st.sampled_from([1, 3, 100, -2]),
    st.tuples(st.integers(1, 3), st.integers(1, 3)),
    st.integers(0, 99),
)
def test_values_and_places_survive(dtype, slopes, factor, zoom, seed):
    for name in "ab":
        shutil.rmtree(name, ignore_errors=True)
    turn = Rotation.random(random_state=seed).as_matrix().round(6)
    for z, slope in enumerate(slopes):
        mapping = item(RealWorldValueSlope=0.1 * slope, RealWorldValueIntercept=-2.0)
        instance(
            f"a/{z}.dcm",
            noise(5, 6).astype(dtype),
            RescaleSlope=slope,
            RescaleIntercept=-20,
            RealWorldValueMappingSequence=[mapping],
            ImagePositionPatient=(9 + 2 * z * turn[2]).round(6).tolist(),
            ImageOrientationPatient=turn[:2].ravel().tolist(),
            PixelSpacing=[0.5, 0.8],
        )
    image = io.read("a")
    io.write("b", factor * image.data.kron(torch.ones(zoom)), image)
    for z in range(3):
        old, new = (pydicom.dcmread(f"{name}/{z}.dcm") for name in "ab")
        expected = factor * np.kron(values_of(f"a/{z}.dcm"), np.ones(zoom))
        (mapping,) = new.RealWorldValueMappingSequence
        mapped = new.pixel_array * mapping.RealWorldValueSlope + mapping.RealWorldValueIntercept
        np.testing.assert_allclose(values_of(f"b/{z}.dcm"), expected, rtol=1e-3)
        np.testing.assert_allclose(mapped, 0.1 * expected, rtol=1e-3)
        np.testing.assert_allclose(far_corner(new), far_corner(old), atol=1e-5)


@pytest.mark.parametrize("factor", [1, 1e4])
def test_a_dose_keeps_its_grays(factor):
    old, image = pydicom.dcmread(SAMPLES / "rtdose.dcm"), io.read(SAMPLES / "rtdose.dcm")
    grays = old.pixel_array * float(old.DoseGridScaling)
    np.testing.assert_allclose(image.data[0], grays)
    assert image.metadata.spacing == (5, 10, 10)
    io.write("b.dcm", factor * image.data, image)
    new = pydicom.dcmread("b.dcm")
    assert new.PixelRepresentation == 0 and "RescaleSlope" not in new
    np.testing.assert_allclose(new.pixel_array * float(new.DoseGridScaling), factor * grays, 1e-6)


def test_a_mammogram_stays_unsigned_and_unscaled():
    instance("a.dcm", noise(16, 16), uid.DigitalMammographyXRayImageStorageForPresentation)
    data = (image := io.read("a.dcm")).data.clone()
    data[0, 8, 8:10] = torch.tensor([4100, -50])
    with pytest.warns(DataWarning, match="wider range|is unsigned, so 0.39%"):
        io.write("b.dcm", data, image)
    new = pydicom.dcmread("b.dcm")
    assert new.PixelRepresentation == 0 and "RescaleSlope" not in new
    np.testing.assert_array_equal(new.pixel_array, data[0].relu())


@pytest.mark.parametrize(("bit_depth", "error"), [(16, 0.5), (32, 0.02)])
def test_bits_that_are_asked_for_keep_the_values(bit_depth, error):
    instance("a.dcm", noise(8, 8))
    io.write("b.dcm", (image := io.read("a.dcm")).data + 0.3, image, bit_depth=bit_depth)
    np.testing.assert_allclose(values_of("b.dcm"), noise(8, 8) + 0.3, atol=error, rtol=0)


def test_colours_keep_a_grey_sources_levels():
    instance("a.dcm", noise(8, 8))
    io.write("b.dcm", torch.tensor(noise(3, 8, 8)), io.read("a.dcm"))
    np.testing.assert_array_equal(values_of("b.dcm"), noise(3, 8, 8).transpose(1, 2, 0))


def test_ultrasound_keeps_its_lengths_and_its_8_bit_colours():
    old = pydicom.dcmread(SAMPLES / "examples_palette.dcm")
    image = io.read(SAMPLES / "examples_palette.dcm")
    io.write("b.dcm", image.data[:, ::2, ::4], image)
    new = pydicom.dcmread("b.dcm")
    colours = pydicom.pixels.apply_color_lut(old.pixel_array, old)[::2, ::4] / 257
    assert new.BitsAllocated == 8 and np.abs(new.pixel_array - colours).max() <= 0.5
    was, now = old.SequenceOfUltrasoundRegions[0], new.SequenceOfUltrasoundRegions[0]
    assert (now.PhysicalDeltaX, now.PhysicalDeltaY) == (
        4 * was.PhysicalDeltaX,
        2 * was.PhysicalDeltaY,
    )
    assert now.RegionLocationMaxX1 == pytest.approx(was.RegionLocationMaxX1 / 4, abs=1)
    origins = (r.RegionLocationMinX0 + r.ReferencePixelX0 for r in (now, was))
    assert next(origins) == pytest.approx(next(origins) / 4, abs=1)


def test_a_zoom_drops_what_it_does_not_know_with_one_warning():
    facts = {"ShutterLeftVerticalEdge": 3, "EchoTime": 9, "PatientWeight": 70, "WindowWidth": 80}
    dataset = instance("a.dcm", noise(8, 8), ImagerPixelSpacing=[2, 2], **facts)
    dataset.private_block(0x21, "a maker", create=True).add_new(1, "DS", 0.5)
    dataset.save_as("a.dcm")
    io.write("b.dcm", image := io.read("a.dcm"))
    assert 0x0021_1001 in pydicom.dcmread("b.dcm")
    with pytest.warns(DataWarning) as told:
        io.write("b.dcm", torch.full((16, 16), 9.0), image)
    assert [str(w.message).split(": ")[1] for w in told] == [
        "ShutterLeftVerticalEdge, private group 0021"
    ]
    new = pydicom.dcmread("b.dcm")
    assert [name for name in facts if name not in new] == ["ShutterLeftVerticalEdge"]
    assert new.ImagerPixelSpacing == [1, 1] and 0x0021_1001 not in new


def test_a_table_of_real_world_values_goes_with_the_old_levels():
    mapping = item(RealWorldValueLUTData=[0.0, 1.0])
    instance("a.dcm", noise(8, 8), RealWorldValueMappingSequence=[mapping])
    with pytest.warns(DataWarning) as told:
        io.write("b.dcm", 100 * (image := io.read("a.dcm")).data, image)
    assert str(told[-1].message).endswith("left out: RealWorldValueMappingSequence")
    assert "RealWorldValueMappingSequence" not in pydicom.dcmread("b.dcm")


@pytest.mark.parametrize("factor", [1, 100])
def test_a_range_of_padding_is_missing_and_stays_so(factor):
    stored = noise(8, 8)
    stored[0, :3] = 0, 10, 20
    dataset = instance("a.dcm", stored, uid.CTImageStorage)
    dataset.add_new("PixelPaddingValue", "US", 0)
    dataset.add_new("PixelPaddingRangeLimit", "US", 20)
    dataset.save_as("a.dcm")
    image = io.read("a.dcm")
    np.testing.assert_array_equal(image.missing[0], stored <= 20)
    io.write("b.dcm", factor * image.data, image)
    new = pydicom.dcmread("b.dcm")
    np.testing.assert_array_equal(new.pixel_array == new.PixelPaddingValue, stored <= 20)


def test_an_enhanced_images_type_agrees_with_its_frames():
    enhanced("a.dcm", noise(3, 8, 8), (0, 4, 8))
    io.write("b.dcm", io.read("a.dcm"))
    new = pydicom.dcmread("b.dcm")
    frame = new.SharedFunctionalGroupsSequence[0].MRImageFrameTypeSequence[0].FrameType
    assert new.ImageType == frame == ["DERIVED", "PRIMARY", "M", "NONE"]


def series_of(*names):
    return {pydicom.dcmread(name).SeriesInstanceUID for name in names}


def test_each_result_is_one_series_even_slice_by_slice():
    for z in range(2):
        instance(f"a/{z}.dcm", noise(8, 8) + z, **plane(z))
        for factor in (1, 2):
            io.write(f"{factor}{z}.dcm", factor * (image := io.read(f"a/{z}.dcm")).data, image)
    for factor in (1, 2):
        io.write(f"whole{factor}", factor * (image := io.read("a")).data, image)
    pairs = [series_of(f"{n}0.dcm", f"{n}1.dcm") for n in ("1", "2", "whole1/", "whole2/")]
    assert [len(pair) for pair in pairs] == [1] * 4 and len(set.union(*pairs)) == 4


def test_cartoon_and_texture_are_two_series(cli):
    instance("a.dcm", noise(24, 24), uid.CTImageStorage, **plane(0))
    assert cli("decompose a.dcm -o b.dcm --max-iter 5 --tol 0").status == 0
    assert len(series_of("b.dcm", "b.texture.dcm")) == 2
