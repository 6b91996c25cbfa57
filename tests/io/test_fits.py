"""What a FITS result says of its values and its sky is true, as astropy reads it."""

import numpy as np
import PIL.Image
import pytest
import tifffile
import torch
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import torchtv
from torchtv import DataWarning, io

pytestmark = pytest.mark.filterwarnings(
    "error::torchtv.DataWarning",
    "ignore:::astropy",
    "ignore:.*(written as floats|loses the header)",
)

SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 9.0, "CRVAL2": 2.0, "CRPIX1": 3.0}
PLATE = {"PLTRAH": 5, "PLTRAM": 40, "PLTRAS": 0.0, "PLTDECSN": "-", "PLTDECD": 2, "PLTDECM": 0}
PLATE |= {"PLTDECS": 0.0, "PLTSCALE": 67.2, "CNPIX1": 7001, "CNPIX2": 6003, "EQUINOX": 2000.0}
PLATE |= {"XPIXELSZ": 25.0, "YPIXELSZ": 25.0} | {
    f"PPO{n}": 177500.0 * (n % 3 == 0) for n in range(1, 7)
}
PLATE |= {f"AMD{a}{n}": 67.2 * (n == 1) + 1e-4 * (n == 4) for a in "XY" for n in range(1, 21)}
TURN = {(1, 1): -0.8, (1, 2): 0.6, (2, 1): 0.6, (2, 2): 0.8}
STEPS = {"CDELT1": 1e-3, "CDELT2": 2e-3}
SYSTEMS = [
    PLATE,
    SKY | STEPS | {"CROTA2": 20.0},
    SKY | STEPS | {f"PC{i}_{j}": v for (i, j), v in TURN.items()},
    SKY | STEPS | {f"PC00{i}00{j}": v for (i, j), v in TURN.items()},
    SKY | STEPS | {f"CD{i}_{j}": 1e-3 * v for (i, j), v in TURN.items()},
    SKY
    | STEPS
    | {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 0.5},
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noise(*shape):
    return np.random.default_rng(0).normal(1000, 20, shape).round()


def save(name, values, cards=None, **others):
    units = [fits.ImageHDU(data, name=extension) for extension, data in others.items()]
    fits.HDUList([fits.PrimaryHDU(values, fits.Header(cards or {})), *units]).writeto(
        name, overwrite=True
    )


@pytest.mark.parametrize("cards", SYSTEMS)
@pytest.mark.parametrize("zoom", [(2, 2), (1.5, 2.5)])
def test_a_zoom_keeps_every_kind_of_coordinates(cards, zoom):
    check_zoom(cards, "f4", 1, zoom)


@given(
    st.sampled_from(SYSTEMS),
    st.sampled_from(["i2", "u2", "i4", "f4"]),
    st.sampled_from([1, 3, 100, -1]),
    st.tuples(*[st.sampled_from([0.5, 1, 1.5, 3])] * 2),
)
def test_values_and_places_survive(cards, dtype, factor, zoom):
    check_zoom(cards, dtype, factor, zoom)


def check_zoom(cards, dtype, factor, zoom):
    save("a.fits", noise(8, 12).astype(dtype), cards | {"BUNIT": "adu"})
    image = io.read("a.fits")
    result = factor * ndimage.zoom(image.data[0], zoom, order=0)
    io.write("b.fits", result, image)
    values, header = fits.getdata("b.fits", header=True)
    assert (values == result).all() and header["BUNIT"] == "adu"
    shares = np.random.default_rng(0).random((9, 2))
    old = WCS(fits.getheader("a.fits")).all_pix2world(shares * (12, 8) - 0.5, 0)
    new = WCS(header).all_pix2world(shares * values.shape[::-1] - 0.5, 0)
    np.testing.assert_allclose(new, old, atol=1e-8, rtol=0)


@pytest.mark.parametrize("bit_depth", [8, 16])
def test_fractions_stay_fractions_in_integers(bit_depth):
    save("a.fits", noise(8, 8) / 2000)
    io.write("b.fits", io.read("a.fits"), bit_depth=bit_depth)
    np.testing.assert_allclose(fits.getdata("b.fits"), noise(8, 8) / 2000, atol=2**-bit_depth)


def test_a_zoom_restates_or_sets_aside_every_card():
    sizes = {"CDELT2": 1e-3, "XPIXSZ": 4.0, "PIXAR_SR": 4e-14, "PIXSCALE": 3.6}
    facts = {
        "OBJECT": "47 Tuc",
        "EXPTIME": 30.0,
        "RA": "00:24:05",
        "NOTE": "thin cloud",
        "FLAT": True,
    }
    stale = {"FWHM": 3.2, "DATASEC": "[1:16,1:16]", "MAGZP": 25.0, "BAYERPAT": "RGGB"}
    save("a.fits", noise(16, 16), SKY | {"CD1_1": -1e-3, "CD2_2": 1e-3} | sizes | facts | stale)
    with pytest.warns(DataWarning) as told:
        io.write("b.fits", torch.zeros(32, 32), io.read("a.fits"))
    assert [str(w.message).split(": ")[1] for w in told] == [", ".join(stale)]
    new = fits.getheader("b.fits")
    assert [new[key] for key in sizes] == [5e-4, 2, 1e-14, 1.8]
    assert all(new[key] == facts[key] for key in facts) and not set(stale) & set(new)
    assert "FWHM = 3.2" in str(new["HISTORY"])


def test_extensions_follow_a_result_or_say_that_they_do_not():
    flags = (np.eye(16) * 40000).astype("u2")
    save("a.fits", noise(16, 16), ERR=noise(16, 16), DQ=flags, AREA=noise(16, 16))
    image = io.read("a.fits")

    def names():
        with fits.open("b.fits") as file:
            return [hdu.name for hdu in file[1:]]

    io.write("b.fits", image)
    assert names() == ["ERR", "DQ", "AREA"]
    with pytest.warns(DataWarning, match=": extension ERR$"):
        io.write("b.fits", image.data / 2, image)
    assert names() == ["ORIG_ERR", "DQ", "AREA"]
    assert io.read("b.fits").metadata.inverse_variance is None
    with pytest.warns(DataWarning, match=": extension ERR, extension AREA$"):
        io.write("b.fits", torch.zeros(32, 48), image)
    np.testing.assert_array_equal(fits.getdata("b.fits", "DQ"), np.kron(flags, np.ones((2, 3))))
    np.testing.assert_array_equal(fits.getdata("b.fits", "ORIG_ERR"), noise(16, 16))


def test_astropys_own_mask_and_uncertainty():
    bad, variance = np.eye(8, dtype=bool), noise(8, 8)
    CCDData(noise(8, 8), VarianceUncertainty(variance), bad, unit="adu").write("a.fits")
    image = io.read("a.fits")
    np.testing.assert_array_equal(image.missing[0], bad)
    np.testing.assert_allclose(image.metadata.inverse_variance[0], 1 / variance)


def test_flags_that_only_inform_are_not_missing():
    flags = np.full((8, 8), 4, "i4")
    flags[2, 3] = 5
    save("a.fits", noise(8, 8), {"TELESCOP": "JWST"}, DQ=flags)
    assert io.read("a.fits").missing.nonzero().tolist() == [[0, 2, 3]]
    save("a.fits", noise(8, 8), MASK=flags)
    with pytest.warns(DataWarning, match="may mark the good ones"):
        assert io.read("a.fits").missing is None


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_masked_columns_spoil_nothing_and_keep_their_values(cli, dtype):
    bad = np.zeros((24, 24), "u1")
    bad[:, 10:12] = 1
    save("a.fits", values := (noise(24, 24) + 900.0 * bad).astype(dtype), MASK=bad)
    assert cli("deblur a.fits -o b.fits --psf gaussian:1.2 -w 5")[::2] == (0, [])
    result = fits.getdata("b.fits")
    assert np.median(result[:, [9, 12]]) == pytest.approx(1000, abs=10)
    np.testing.assert_array_equal(result[:, 10:12], values[:, 10:12])


@pytest.mark.parametrize(
    ("cards", "rows", "stored"),
    [
        ({}, 8, "RGGB"),
        ({"XBAYROFF": 1}, 8, "GRBG"),
        ({"ROWORDER": "BOTTOM-UP"}, 8, "GBRG"),
        ({"ROWORDER": "BOTTOM-UP"}, 9, "RGGB"),
    ],
)
def test_a_colour_cameras_frame_is_demosaicked_and_nothing_else(cli, cards, rows, stored):
    colour = {"R": 900, "G": 2000, "B": 400}
    tile = np.reshape([colour[letter] for letter in stored], (2, 2))
    save("a.fits", np.tile(tile, (5, 5))[:rows].astype("u2"), {"BAYERPAT": "RGGB"} | cards)
    status, _, (line,) = cli("denoise a.fits -o b.fits")
    assert status == 1 and "demosaic" in line
    assert cli("demosaic a.fits -o b.fits -w 1")[::2] == (0, [])
    result = io.read("b.fits")
    assert result.data.shape == (3, rows, 10) and "BAYERPAT" not in fits.getheader("b.fits")
    assert result.data.mean((1, 2)).tolist() == pytest.approx([900, 2000, 400], abs=5)


@pytest.mark.parametrize("shape", [(3, 4, 5), (1, 3, 4, 5)])
def test_three_planes_stay_colours_or_slices(shape):
    io.write("a.tif", torch.rand(shape))
    io.write("a.fits", io.read("a.tif"))
    assert io.read("a.fits").data.shape == shape


@pytest.mark.parametrize("order", ["BOTTOM-UP", "TOP-DOWN", None])
def test_pictures_and_the_masks_drawn_on_them_are_upright(cli, order):
    stored = np.zeros((8, 8), "f4")
    stored[0] = 1
    save("a.fits", stored, order and {"ROWORDER": order})
    for name in ("b.png", "b.tif"):
        io.write(name, io.read("a.fits"), bit_depth=8)
    shown = stored if order == "TOP-DOWN" else np.array(PIL.Image.open("a.fits"))
    np.testing.assert_array_equal(np.array(PIL.Image.open("b.png")) > 0, shown > 0)
    np.testing.assert_array_equal(tifffile.imread("b.tif") > 0, (shown if order else stored) > 0)
    assert cli("inpaint a.fits -o c.fits --mask b.png").status == 0
    assert np.abs(fits.getdata("c.fits")).max() < 0.01


@pytest.mark.parametrize("cards", SYSTEMS[1:3] + SYSTEMS[4:5])
def test_the_pixel_scale_is_astropys(cards):
    save("a.fits", noise(8, 8), cards)
    expected = 3600 * proj_plane_pixel_scales(WCS(fits.getheader("a.fits")))[::-1]
    assert io.read("a.fits").metadata.native["pixel_scale"] == pytest.approx(expected)


@pytest.mark.parametrize("side", [32, 33])
@pytest.mark.parametrize("cards", [{"PIXELSCL": 0.025}, {"OVERSAMP": 4}])
def test_an_oversampled_psf_is_put_on_the_images_pixels(cli, cards, side):
    line = np.exp(-0.5 * ((np.arange(side) - (side - 1) / 2) / 4.4) ** 2)
    save("psf.fits", np.outer(line, line), cards)
    save("a.fits", noise(16, 16), SKY | {"CDELT1": -0.1 / 3600, "CDELT2": 0.1 / 3600})
    call = "deblur a.fits -o b.fits --psf psf.fits --save-psf used.npy -w 1 --max-iter 1 --tol 0"
    assert cli(call).status == 0
    expected = torchtv.psf.gaussian(np.hypot(1.1, 12**-0.5), 9)
    assert np.abs(np.load("used.npy").squeeze() - expected.numpy()).sum() < 0.02
