import gzip
from pathlib import Path

import numpy as np
import pytest
import torch
from astropy.io import fits
from astropy.modeling.models import Moffat2D
from astropy.wcs import WCS
from scipy import ndimage

import torchtv
from torchtv import io, psf

SKY = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRVAL1": 150.0,
    "CRVAL2": 2.0,
    "CRPIX1": 9.5,
    "CRPIX2": 4.0,
}
MATRIX = {"1_1": -0.8, "1_2": 0.6, "2_1": 0.6, "2_2": 0.8}
SIP = {
    "CTYPE1": "RA---TAN-SIP",
    "CTYPE2": "DEC--TAN-SIP",
    "A_ORDER": 2,
    "B_ORDER": 2,
    "A_1_1": 1e-3,
    "B_0_2": 2e-3,
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def field():
    return np.random.default_rng(0).normal(1000, 20, (24, 31))


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz", "a.fits.fz"])
@pytest.mark.parametrize("kind", ["u1", "i2", "u2", "i4", "f4", "f8", "scaled"])
def test_values_and_header_come_back(name, kind):
    values = (field() / 8).astype("i2" if kind == "scaled" else kind)
    header = fits.Header(SKY | {"BUNIT": "adu", "OBJECT": "=1+1 $(x) {0}"})
    is_tiled = name.endswith("fz")
    hdu = (
        fits.CompImageHDU(values, header, compression_type="GZIP_2", quantize_level=0)
        if is_tiled
        else fits.PrimaryHDU(values, header)
    )
    expected = values.astype(float)
    if kind == "scaled":
        hdu.header.update(BSCALE=2.5, BZERO=-100.0, BLANK=int(values[3, 4]))
        expected = np.where(values == values[3, 4], np.nan, 2.5 * values - 100)
    hdu.writeto(name)
    image = io.read(name)
    np.testing.assert_array_equal(image.data[0], expected)
    io.write("new." + name, image.data, image, history="a test")
    again, header = fits.getdata("new." + name, header=True)
    np.testing.assert_array_equal(again, expected)
    assert (header["OBJECT"], header["BUNIT"], header["CRPIX1"]) == ("=1+1 $(x) {0}", "adu", 9.5)
    assert "a test" in str(header["HISTORY"])
    assert (
        Path("new." + name)
        .read_bytes()
        .startswith(b"\x1f\x8b" if name.endswith("gz") else b"SIMPLE")
    )


@pytest.mark.parametrize("size", [(48, 62), (36, 46)])
@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": -1e-3, "CDELT2": 2e-3, "CROTA2": 30.0},
        {"CDELT1": 1e-3, "CDELT2": 1e-3} | {f"PC{k}": v for k, v in MATRIX.items()},
        SIP | {f"CD{k}": 1e-3 * v for k, v in MATRIX.items()},
    ],
)
def test_a_zoom_keeps_each_place_on_the_sky(cards, size):
    fits.writeto("a.fits", field(), fits.Header(SKY | cards))
    io.write("b.fits", torch.zeros(size), io.read("a.fits"))
    old, new = (WCS(fits.getheader(name)) for name in ("a.fits", "b.fits"))
    shares = np.random.default_rng(0).random((9, 2))
    places = (
        wcs.all_pix2world(shares * sides[::-1] - 0.5, 0)
        for wcs, sides in ((old, (24, 31)), (new, size))
    )
    np.testing.assert_allclose(*places, atol=1e-9, rtol=0)


def test_extensions_are_kept_and_the_variance_is_the_confidence(cli):
    values, variance = field(), np.full((24, 31), 400.0)
    values[5, 5], values[9, 9], variance[9, 9] = np.nan, 5000, 1e12
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])], name="CAT")
    units = [fits.ImageHDU(variance, name="VAR"), fits.ImageHDU(values, name="SCI"), table]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("a.fits", checksum=True)
    status, _, (line,) = cli("denoise a.fits -o b.fits -w 30")
    assert status == 0 and line.endswith("extension VAR")
    with fits.open("b.fits", checksum=True) as file:
        assert [hdu.name for hdu in file] == ["PRIMARY", "ORIG_VAR", "SCI", "CAT"]
        assert file["CAT"].data["flux"].tolist() == [1, 2] and (file[1].data == variance).all()
        assert np.isnan(file["SCI"].data[5, 5]) and abs(file["SCI"].data[9, 9] - 1000) < 30
    fits.writeto("plain.fits", values), fits.writeto("weights.fits", 1 / variance)
    assert cli("denoise plain.fits -o c.fits -w 30 --weight-map weights.fits").status == 0
    np.testing.assert_allclose(fits.getdata("c.fits"), fits.getdata("b.fits", "SCI"))
    assert io.read("a.fits", hdu="var").data.max() == 1e12
    assert "no image is in HDU 3" in cli("denoise a.fits -o d.fits --hdu 3").errors[0]


def test_a_cube_keeps_its_axes(cli):
    fits.writeto("a.fits", np.stack([field()] * 3)[None].astype("f4"))
    assert cli("denoise a.fits -o out/").status == 0
    assert fits.getdata("out/a.fits").shape == (1, 3, 24, 31)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda whole: whole[:4000], "cut off"),
        (lambda whole: whole[:500], "cut off"),
        (lambda whole: whole.replace(b"        31", b"9999999999", 1), "past the limit"),
        (lambda whole: whole.replace(b" -64", b"  13", 1), "damaged"),
        (lambda whole: fits.PrimaryHDU().header.tostring().encode(), "no image"),
    ],
)
def test_bad_files(cli, pack, damage, message):
    fits.writeto("a.fits", field())
    Path("bad.fits").write_bytes(pack(damage(Path("a.fits").read_bytes())))
    status, _, (line,) = cli("denoise bad.fits -o out.fits")
    assert status == 1 and message in line and not list(Path().glob("*out*"))


def test_moffat_is_astropys():
    kernel = psf.moffat(3.0, 2.5, 21).numpy()
    model = Moffat2D(x_0=10, y_0=10, gamma=1.5 / np.sqrt(2**0.4 - 1), alpha=2.5)
    assert model.fwhm == pytest.approx(3)
    expected = model(*np.indices((21, 21)))
    np.testing.assert_allclose(kernel, expected / expected.sum(), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_the_real_stars_keep_their_flux(cli, shared_data):
    source = shared_data / "astronomy" / "image.fits"
    assert cli("deblur -o sharp.fits --psf points", source).status == 0
    (before, old), (after, new) = (fits.getdata(f, header=True) for f in (source, "sharp.fits"))
    assert all(new[key] == old[key] for key in ("OBJECT", "CRPIX1", "EXPTIME", "ESO TEL ID"))
    assert "torchtv" in str(new["HISTORY"])
    peaks = (before == ndimage.maximum_filter(before, 9)) & (before > np.median(before) + 1500)
    ratios = []
    for star in np.argwhere(peaks):
        distance = np.hypot(*(np.indices(before.shape) - star[:, None, None]))
        sky = (distance > 11) & (distance < 16)
        ratios.append(
            np.divide(*((x - np.median(x[sky]))[distance < 8].sum() for x in (after, before)))
        )
    assert len(ratios) > 5 and np.median(ratios) == pytest.approx(1, abs=0.05)
    assert after[33, 148] - 6852 > 1.5 * (before[33, 148] - 6852)
    assert torchtv.psf.from_points(before, 25).shape == (25, 25)
