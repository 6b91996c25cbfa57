import gzip
import shutil
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import torch
from pydicom import uid

import torchtv
from torchtv import io
from torchtv.operators import NUFFT

AFFINE = np.array([[0, -1.5, 0, 10], [0.75, 0, 0, -20], [0, 0, 3, 5], [0, 0, 0, 1]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noise(*shape):
    return np.random.default_rng(0).normal(1000, 20, shape)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("shape", [(9, 8), (9, 8, 1), (9, 8, 7), (9, 8, 7, 3), (9, 8, 1, 3)])
@pytest.mark.parametrize(("name", "dtype"), [("a.nii", "i2"), ("a.nii.gz", "u1"), ("a.nii", "f4")])
def test_nifti_comes_back(kind, shape, name, dtype):
    source = kind(noise(*shape), AFFINE, dtype=dtype)  # integers get a slope and an intercept
    source.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"kept"))
    source.to_filename(name)
    source, image = nibabel.load(name), io.read(name)
    np.testing.assert_allclose(image.data.flatten(), source.get_fdata().T.flatten(), rtol=1e-6)
    io.write("new." + name, image.data, image)
    again = nibabel.load("new." + name)
    assert type(again) is kind and again.get_data_dtype() == dtype and again.shape == shape
    assert (again.affine == source.affine).all() and again.header.extensions[0].content == b"kept"
    np.testing.assert_allclose(again.get_fdata(), source.get_fdata(), rtol=1e-6)


def test_a_series_of_volumes_is_taken_as_volumes_with_their_spacing(cli):
    data = noise(12, 10, 6, 2).astype("f4")
    nibabel.save(nibabel.Nifti1Image(data, AFFINE), "a.nii.gz")
    assert cli("denoise a.nii.gz -o out/ -w 9 --tol 1e-4").status == 0
    expected = torchtv.denoise(
        torch.tensor(data.T)[:, None], 9, ndim=3, spacing=(4, 2, 1), tol=1e-4
    )
    np.testing.assert_allclose(
        nibabel.load("out/a.nii.gz").get_fdata().T, expected[:, 0], atol=0.05
    )


def test_a_zoom_keeps_a_volumes_corners():
    nibabel.save(nibabel.Nifti1Image(noise(9, 8, 2), AFFINE), "a.nii")
    io.write("b.nii", torch.zeros(1, 2, 16, 27), io.read("a.nii"))
    zoomed = nibabel.load("b.nii")
    np.testing.assert_allclose(zoomed.affine @ [26.5, -0.5, 1, 1], AFFINE @ [8.5, -0.5, 1, 1])
    assert zoomed.header.get_zooms() == (0.25, 0.75, 3)


def ct_slice(path, stored, height, slope=1, series="1.2.3"):
    dataset = pydicom.Dataset()
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.SOPClassUID, dataset.SeriesInstanceUID, dataset.StudyInstanceUID = (
        uid.CTImageStorage,
        series,
        "1.2",
    )
    dataset.SpecificCharacterSet, dataset.PatientName = "ISO_IR 192", "Müller^{0}"
    dataset.ImageType, dataset.PixelSpacing = ["ORIGINAL", "PRIMARY", "AXIAL"], [0.5, 0.25]
    dataset.ImagePositionPatient, dataset.ImageOrientationPatient = (
        [3, 4, height],
        [1, 0, 0, 0, 1, 0],
    )
    dataset.RescaleSlope, dataset.RescaleIntercept = slope, -1024
    dataset.set_pixel_data(stored.astype("u2"), "MONOCHROME2", 12)
    dataset.save_as(path, enforce_file_format=True)
    return dataset


def hounsfield(path):
    dataset = pydicom.dcmread(path)
    return pydicom.pixels.apply_modality_lut(dataset.pixel_array, dataset)


@pytest.fixture
def series():
    """Names that are in no order, and have no suffix; the values from the lowest slice up."""
    Path("ct").mkdir()
    stored = noise(4, 10, 12).round()
    for name, index in zip("CADB", range(4), strict=True):
        ct_slice(f"ct/{name}", stored[index], 2.0 * index)
    return stored - 1024


def test_a_dicom_series_is_a_volume_and_comes_back_as_a_new_series(cli, series):
    before = {path.name: path.read_bytes() for path in Path("ct").iterdir()}
    assert cli("denoise ct -o clean -w 9").status == 0
    expected = torchtv.denoise(torch.tensor(series).float(), 9, ndim=3, spacing=(8, 2, 1))
    np.testing.assert_allclose(
        [hounsfield(f"clean/{name}") for name in "CADB"], expected, atol=0.51
    )
    new, old = ([pydicom.dcmread(f"{at}/{name}") for name in "CADB"] for at in ("clean", "ct"))
    assert len({d.SOPInstanceUID for d in new + old}) == 8
    assert len({d.SeriesInstanceUID for d in new} - {"1.2.3"}) == 1
    for derived, source in zip(new, old, strict=True):
        assert derived.ImageType == ["DERIVED", "SECONDARY", "AXIAL"]
        assert derived.SourceImageSequence[0].ReferencedSOPInstanceUID == source.SOPInstanceUID
        assert derived.file_meta.MediaStorageSOPInstanceUID == derived.SOPInstanceUID
        for name in ("PatientName", "StudyInstanceUID", "ImagePositionPatient", "PixelSpacing"):
            assert derived[name] == source[name]
    for call in ("ct -o ct -f", "ct/A -o ct/ -f --format dcm", "ct -o one.dcm"):
        cli(f"denoise {call}")
    assert all(Path("ct", name).read_bytes() == content for name, content in before.items())
    assert not Path("one.dcm").exists()


def test_a_source_is_never_replaced(cli):
    ct_slice("a.dcm", noise(10, 12), 0)
    assert "never replaced" in cli("denoise a.dcm -o a.dcm --force").errors[0]


def test_a_series_becomes_nifti_in_the_same_place(series):
    image = io.read("ct")
    io.write("ct.nii.gz", image.data, image)
    volume = nibabel.load("ct.nii.gz")
    np.testing.assert_array_equal(volume.get_fdata().T, series)
    np.testing.assert_allclose(volume.affine @ [4, 2, 3, 1], [-4, -5, 6, 1])


def test_slopes_that_differ_and_values_past_the_bits_are_kept(series):
    ct_slice("ct/A", series[1] + 1024, 2.0, slope=3)
    image = io.read("ct")
    np.testing.assert_allclose(image.data[0, 1], hounsfield("ct/A"))
    io.write("new", 10 * image.data, image)
    np.testing.assert_allclose(hounsfield("new/A"), 10 * hounsfield("ct/A"), atol=0.5)


def test_a_zoom_keeps_a_slices_corner():
    ct_slice("a.dcm", noise(10, 12), 7)
    io.write("b.dcm", torch.zeros(20, 24), io.read("a.dcm"))
    zoomed = pydicom.dcmread("b.dcm")
    assert zoomed.PixelSpacing == [0.25, 0.125] and zoomed.ImagePositionPatient == [
        2.9375,
        3.875,
        7,
    ]


@pytest.mark.parametrize("syntax", [uid.RLELossless, uid.JPEGLosslessSV1, uid.JPEGLSLossless])
def test_compressed_dicom(syntax):
    dataset = ct_slice("a.dcm", stored := noise(10, 12).astype("u2"), 0)
    if syntax == uid.RLELossless:
        dataset.compress(syntax)
    else:
        encode = (
            imagecodecs.jpegls_encode if syntax == uid.JPEGLSLossless else imagecodecs.ljpeg_encode
        )
        dataset.PixelData = pydicom.encaps.encapsulate([bytes(encode(stored))])
        dataset["PixelData"].VR, dataset.file_meta.TransferSyntaxUID = "OB", syntax
    dataset.save_as("b.dcm", enforce_file_format=syntax != uid.RLELossless)  # or with no preamble
    io.write("c.dcm", (image := io.read("b.dcm")).data, image)
    np.testing.assert_array_equal(hounsfield("c.dcm"), stored - 1024.0)


def test_bad_files(cli):
    nibabel.save(nibabel.Nifti1Image(noise(9, 8, 7), AFFINE), "a.nii")
    ct_slice("a.dcm", noise(40, 40), 0)
    volume, picture = Path("a.nii").read_bytes(), Path("a.dcm").read_bytes()
    cases = [
        (volume[:900], "cut off"),
        (gzip.compress(volume)[:900], "cut off"),
        (gzip.compress(volume[:42] + b"\xff\x7f" * 3 + volume[48:]), "past the limit"),
        (picture[:-500], "cut off"),
        (picture[:300], "cut off"),
        (picture.replace(b"US\x02\0(\0", b"US\x02\0\xff\xff"), "past the limit"),
        (b"ZISRAWFILE" + bytes(99), "Zeiss CZI.*bfconvert"),
        (b"\xda\xce\xbe\x0a" + bytes(99), "Nikon ND2"),
        (b"\x70\0\0\0\x10\0\0\0\x2a" + bytes(99), "Leica LIF"),
        (b"\0\0\0\x18ftypheic" + bytes(99), "HEIC.*heif-convert"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5.*h5py"),
    ]
    for content, message in cases:
        Path("bad").write_bytes(content)
        with pytest.raises(ValueError, match=message):
            io.read("bad")
        status, _, errors = cli("denoise bad -o out.nii")
        assert (status, len(errors)) == (1, 1) and not Path("out.nii").exists()


def test_the_real_files(cli, shared_data):
    shutil.copy(next((shared_data / "mri").glob("*.dcm")), "a.dcm")
    shutil.copy(shared_data / "mri" / "anatomical.nii", "a.nii")
    assert cli("denoise a.dcm a.nii -o out/")[::2] == (0, [])
    old, new = nibabel.load("a.nii"), nibabel.load("out/a.nii")
    assert (
        old.affine == new.affine
    ).all() and old.header.get_xyzt_units() == new.header.get_xyzt_units()
    assert new.get_fdata().sum() == pytest.approx(old.get_fdata().sum(), rel=1e-3)
    assert np.diff(new.get_fdata()).std() < np.diff(old.get_fdata()).std()
    old, new = pydicom.dcmread("a.dcm"), pydicom.dcmread("out/a.dcm")
    assert new.pixel_array.mean() == pytest.approx(old.pixel_array.mean(), rel=1e-3)
    assert new.PixelSpacing == old.PixelSpacing and new.PatientAddress == old.PatientAddress
    assert (new.overlay_array(0x6000) == old.overlay_array(0x6000)).all()


def test_coil_maps_from_spokes_are_those_from_a_full_grid():
    rows, columns = torch.meshgrid(*[torch.linspace(-1, 1, 48)] * 2, indexing="ij")
    ends = torch.tensor([[1.0, 0], [-1, 0], [0, 1], [0, -1]])[..., None, None]
    coils = torch.exp(
        -((rows - ends[:, 0]) ** 2 + (columns - ends[:, 1]) ** 2) / 2 + 1j * ends[:, 0] * rows
    )
    coils, body = coils / coils.abs().square().sum(0).sqrt(), rows.hypot(columns) < 0.8
    angles, radii = torch.arange(80)[:, None] * torch.pi / 80, torch.linspace(-3.1, 3.1, 96)
    omega = torch.stack([radii * angles.cos(), radii * angles.sin()]).flatten(1)
    maps = torchtv.mri.coil_maps(NUFFT(omega, (48, 48))(coils * body), omega, (48, 48))
    cycles = torch.hypot(*torch.meshgrid(*[torch.fft.fftfreq(48, 1 / 48)] * 2, indexing="ij"))
    blurred = torch.fft.ifft2(
        torch.fft.fft2(coils * body) * (cycles < 12) * (cycles * torch.pi / 24).cos() ** 2
    )
    assert (maps.conj() * blurred / blurred.norm(dim=0)).sum(0).real[body].min() > 0.99
    with pytest.raises(ValueError, match="radians"):
        torchtv.mri.coil_maps(torch.ones(4, 9), 50 + torch.rand(2, 9), (48, 48))


def test_the_manuals_ten_lines_reconstruct_the_real_spiral(shared_data, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "users" / "mri.md").read_text("utf-8")
    code, found = page.split("```py\n")[-1].split("```")[0], {}
    monkeypatch.chdir(shared_data / "mri")
    exec(code, found)
    names = "scan", "shape", "inside", "omega", "kspace", "image"
    scan, shape, inside, omega, kspace, image = (found[name] for name in names)
    gridded = NUFFT(omega, shape).H(kspace * torch.tensor(scan["w"][inside]).flatten().float())
    assert np.corrcoef(image.flatten(), gridded.norm(dim=0).flatten())[0, 1] > 0.98
