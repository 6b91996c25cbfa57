"""A series is ordered by its geometry and keys, or refused with the file at fault."""

import gzip
import os
import shutil
import struct
import tracemalloc
import warnings
import zlib
from io import BytesIO
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid

from tests.dicom_files import enhanced, instance, noise, plane, values_of
from torchtv import DataWarning, io

pytestmark = pytest.mark.filterwarnings("error::torchtv.DataWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def echoes(count=1, depth=6):
    for z, echo in np.ndindex(depth, count):
        facts = {"EchoNumbers": echo + 1, "InstanceNumber": z * count + echo}
        instance(f"a/z{z}e{echo}.dcm", noise(8, 8) + 30 * z, **facts, **plane(2 * z))


@settings(max_examples=10)
@given(
    st.sampled_from(
        [
            lambda t: {"EchoNumbers": t + 1},
            lambda t: {"EchoTime": 5 + 5 * t},
            lambda t: {"TemporalPositionIdentifier": 9 + t},
            lambda t: {"AcquisitionTime": f"12000{t}"},
            lambda t: {"TriggerTime": 40 * t},
        ]
    ),
    st.integers(0, 99),
)
def test_volumes_stay_whole_whatever_the_names_and_numbers(key, seed):
    shutil.rmtree("a", ignore_errors=True)
    rng = np.random.default_rng(seed)
    for name, (t, z) in zip(rng.permutation(12), np.ndindex(3, 4), strict=True):
        number = {"InstanceNumber": int(rng.integers(1, 5))}
        instance(f"a/{name}", np.full((4, 4), 100.0 * t + z), **key(t), **number, **plane(z))
    image = io.read("a")
    assert image.metadata.shape == (3, 4, 4, 4)
    assert image.data[0, :, 0, 0].tolist() == [100 * t + z for t, z in np.ndindex(3, 4)]


def test_diffusion_volumes_keep_the_scanners_order():
    for z, (t, b) in ((z, pair) for z in range(3) for pair in enumerate((1000.0, 0.0))):
        number = t if z != 1 else 1 - t
        facts = {"DiffusionBValue": b, "InstanceNumber": 2 * z + number}
        instance(f"a/{z}{t}", np.full((4, 4), b), **facts, **plane(z))
    assert io.read("a").data[0, :, 0, 0].tolist() == [1000] * 3 + [0] * 3


def test_enhanced_files_become_a_4d_nifti():
    for time in range(2):
        enhanced(f"a/{time}.dcm", noise(3, 8, 8) + 500 * time, (0, 4, 8), InstanceNumber=time + 1)
    io.write("b.nii", io.read("a"))
    volume = nibabel.load("b.nii")
    assert (volume.shape, volume.header.get_zooms()[2]) == ((8, 8, 3, 2), 4)
    np.testing.assert_array_equal(volume.get_fdata().T[1], noise(3, 8, 8) + 500)


def test_frames_are_sorted_and_go_back_to_their_own_places():
    truth, order = noise(2, 5, 6, 7), np.random.default_rng(1).permutation(10)
    enhanced("a.dcm", truth.reshape(10, 6, 7)[order], 4 * (order % 5), 1 + order // 5)
    io.write("b.nii", image := io.read("a.dcm"))
    np.testing.assert_array_equal(nibabel.load("b.nii").get_fdata().T, truth)
    io.write("b.dcm", image.data + 1, image)
    np.testing.assert_array_equal(values_of("b.dcm"), values_of("a.dcm") + 1)


def test_one_slice_in_time_is_no_volume():
    for time in range(3):
        instance(f"a/{time}", noise(8, 8), TriggerTime=time, **plane(0))
    io.write("b.nii", io.read("a"))
    assert nibabel.load("b.nii").shape == (8, 8, 1, 3)


def test_a_siemens_mosaic_is_nibabels_volume():
    sample = Path(nibabel.__file__).parent / "nicom/tests/data/siemens_dwi_0.dcm.gz"
    dataset = pydicom.dcmread(BytesIO(gzip.decompress(sample.read_bytes())))
    dataset.Rows = dataset.Columns = 7 * 4
    dataset.PixelData = noise(28, 28).astype("u2").tobytes()
    dataset.save_as("a.dcm")
    io.write("b.nii", image := io.read("a.dcm"))
    io.write("b.dcm", image)
    from nibabel.nicom.dicomreaders import mosaic_to_nii

    ours = nibabel.as_closest_canonical(nibabel.load("b.nii"))
    for name in ("a.dcm", "b.dcm"):
        theirs = nibabel.as_closest_canonical(mosaic_to_nii(pydicom.dcmread(name)))
        np.testing.assert_array_equal(ours.get_fdata(), theirs.get_fdata())
        np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-3)
    with pytest.raises(ValueError, match="write NIfTI"):
        io.write("c.dcm", torch.zeros(1, 48, 8, 8), image)


@pytest.mark.parametrize(
    ("count", "mishap", "message"),
    [
        (3, lambda: os.remove("a/z5e2.dcm"), "z5e0.dcm, z5e1.dcm has 2; a file is missing"),
        (1, lambda: shutil.copy("a/z2e0.dcm", "a/z9.dcm"), "z9.dcm is a copy of z2e0.dcm"),
        (
            1,
            lambda: instance("a/x.dcm", noise(8, 8), EchoNumbers=1, InstanceNumber=2, **plane(4)),
            "x.dcm and z2e0.dcm lie in one place",
        ),
        (
            2,
            lambda: instance("a/z3e1.dcm", noise(8, 8), EchoNumbers=1, **plane(6)),
            "the echo, time or type of z3e0.dcm",
        ),
        (1, lambda: instance("a/x.dcm", noise(9, 8), **plane(-2)), "x.dcm has 9 x 8"),
        (1, lambda: os.truncate("a/z4e0.dcm", 560), "z4e0.dcm: .*cut off"),
        (1, lambda: os.truncate("a/z5e0.dcm", 300), "z5e0.dcm: .*cut off"),
        (1, lambda: os.truncate("a/z5e0.dcm", 0), "z5e0.dcm: .*(cut off|empty)"),
    ],
)
def test_what_cannot_be_sorted_is_refused_by_name(count, mishap, message):
    echoes(count)
    mishap()
    with pytest.raises(ValueError, match=message):
        io.read("a")


@pytest.mark.parametrize(
    ("mishap", "message"),
    [
        (lambda: os.remove("a/z2e0.dcm"), "z1e0.dcm and z3e0.dcm lie 4 mm apart"),
        (
            lambda: instance("a/x.dcm", noise(8, 8), **plane(3, [1, 0, 0, 0, 0, 1])),
            "the plane of x.dcm differs",
        ),
        (
            lambda: instance(
                "a/z2e0.dcm", noise(8, 8), **plane(4) | {"ImagePositionPatient": [3, 0, 4]}
            ),
            "z2e0.dcm lies 3 mm aside",
        ),
    ],
)
def test_an_irregular_series_stays_dicom(mishap, message):
    echoes()
    mishap()
    with pytest.warns(DataWarning, match=message):
        image = io.read("a")
    with pytest.raises(ValueError, match=f"{message}.*false geometry"):
        io.write("b.nii", image)
    io.write("b", image)
    for name in os.listdir("a"):
        np.testing.assert_array_equal(values_of(f"b/{name}"), values_of(f"a/{name}"))


def test_strays_leave_a_series_a_volume(cli):
    echoes()
    assert cli("denoise a -o alone/ -w 20")[::2] == (0, [])
    io.write("a/preview.jpg", torch.rand(8, 8))
    instance("a/scout.dcm", noise(9, 9), SeriesInstanceUID="1.2.4")
    report = instance("a/report", noise(2, 2), uid.BasicTextSRStorage)
    del report.PixelData
    report.save_as("a/report")
    with warnings.catch_warnings(action="default", category=DataWarning):
        status, _, (line,) = cli("denoise a -o mixed/ -w 20")
    assert status == 0 and line.endswith("scout.dcm, preview.jpg")
    np.testing.assert_array_equal(values_of("mixed/z3e0.dcm"), values_of("alone/z3e0.dcm"))
    instance("a/other.dcm", noise(9, 9), SeriesInstanceUID="1.2.5")
    assert "not restored as volumes" in cli("denoise a -o apart/ -w 0").errors[0]


@pytest.mark.parametrize(
    ("syntax", "encode", "samples"),
    [
        (uid.JPEGExtended12Bit, lambda x: imagecodecs.jpeg8_encode(x, 100, bitspersample=12), 1),
        (
            uid.JPEGLosslessSV1,
            lambda x: imagecodecs.jpeg8_encode(x, lossless=True, outcolorspace="RGB"),
            3,
        ),
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode, 3),
        (uid.JPEG2000Lossless, lambda x: imagecodecs.jpeg2k_encode(x, codecformat="j2k"), 3),
        (uid.HTJ2KLossless, lambda x: imagecodecs.htj2k_encode(x, reversible=True), 1),
    ],
)
def test_jpeg_syntaxes(syntax, encode, samples):
    stored = noise(16, 16).astype("u2") if samples == 1 else noise(16, 16, 3, mean=99).astype("u1")
    dataset = instance("a.dcm", noise(16, 16))
    if samples == 3:
        dataset.set_pixel_data(stored, "RGB", 8)
    dataset.PixelData = pydicom.encaps.encapsulate([bytes(encode(stored))])
    dataset["PixelData"].VR, dataset.file_meta.TransferSyntaxUID = "OB", syntax
    dataset.save_as("a.dcm")
    io.write("b.dcm", io.read("a.dcm"))
    error = 4 if syntax == uid.JPEGExtended12Bit else 0
    np.testing.assert_allclose(values_of("b.dcm").astype(int), stored, atol=error)


@pytest.mark.parametrize(("side", "message"), [(9000, "past the limit"), (8, "far more than")])
def test_a_deflated_file_is_refused_before_it_is_unpacked(side, message):
    dataset = instance("a.dcm", noise(8, 8))
    dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    dataset.save_as("a.dcm", enforce_file_format=True)
    np.testing.assert_array_equal(io.read("a.dcm").data[0], noise(8, 8))
    dataset.Rows = dataset.Columns = side
    del dataset.PixelData
    dataset.save_as("a.dcm", enforce_file_format=True)
    content, packer = Path("a.dcm").read_bytes(), zlib.compressobj(1, wbits=-15)
    start = 144 + struct.unpack("<I", content[140:144])[0]
    head = zlib.decompress(content[start:], -15) + struct.pack(
        "<HH2sHI", 0x7FE0, 16, b"OW", 0, 2**27
    )
    pieces = [*map(packer.compress, [head, *[bytes(2**20)] * 80]), packer.flush()]
    Path("a.dcm").write_bytes(content[:start] + b"".join(pieces))
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        io.read("a.dcm", limits=io.Limits(pixels=10**6))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
