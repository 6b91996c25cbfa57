import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
from scipy import interpolate, ndimage

import torchtv
from torchtv import io, survey


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(header, west, south, span):
    """A plane that rises by 100 to the east and by 300 to the north."""
    across, up = np.random.default_rng(0).random((2, 300))
    rows = zip(west + span * across, south + span * up, 100 * across + 300 * up, strict=True)
    return "\n".join([*header.splitlines(), *("{:.6f},{:.6f},{:.4f}".format(*row) for row in rows)])


@pytest.mark.parametrize(
    ("header", "west", "south", "span", "flags", "code"),
    [
        ("Longitude,Lat,depth", -100, 30, 2, "", 4326),
        ("Easting (m),Northing (m),z", 5e5, 4e6, 1000, "--crs EPSG:32611", 32611),
        ("a,b,c", 5e5, 4e6, 1000, "--columns a,b,c", None),
        ("", 5e5, 4e6, 1000, "", None),
    ],
)
def test_a_plane_lands_where_gdal_expects_it(cli, header, west, south, span, flags, code):
    Path("a.csv").write_text(table(header, west, south, span))
    assert cli(f"resample a.csv -o a.tif --cell {span / 20} {flags}").status == 0
    with rasterio.open("a.tif") as file:
        assert (file.crs and file.crs.to_epsg()) == code and file.transform.e < 0
        assert file.bounds == pytest.approx((west, south, west + span, south + span))
        x, y = np.reshape(file.xy(*np.indices(file.shape).reshape(2, -1)), (2, *file.shape))
        expected = (100 * (x - west) + 300 * (y - south)) / span
        assert np.abs(file.read(1) - expected).mean() < 1


@pytest.mark.parametrize(
    ("header", "place"),
    [
        ("lon,lat,z", (5, 5, 20)),
        ("x,y,z", (5e5, 4e6, 900)),
        ("x,y,z", (-100, 30, 2)),
        ("x,y,z", (245, 20, 9)),
    ],
)
def test_coordinates_that_are_no_pixels_name_the_flag(cli, header, place):
    Path("a.csv").write_text(table(header, *place))
    status, _, (line,) = cli("resample a.csv -o a.tif")
    assert status == 1 and "--cell" in line and "--max-pixels" not in line


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--cell 1e-7", "cell of 1e-07 is too small"),
        ("--cell 0.1 --crs EPSG:32611", "is a projection"),
        ("--cell 0.1 --crs nonsense", "no coordinate system"),
        ("--cell 0.1 --extent 0 1 0 1", "no sample lies"),
        ("--cell 0.1 --columns lat,lon,z", "longitude comes before latitude"),
        ("--cell 0.1 --columns lon,lat,depth", "no column is named 'depth'"),
        ("--crs EPSG:4326", "--cell"),
    ],
)
def test_bad_calls(cli, flags, message):
    Path("a.csv").write_text(table("lon,lat,z", -100, 30, 2))
    status, _, (line,) = cli(f"resample a.csv -o a.tif {flags}")
    assert status and message in line and not Path("a.tif").exists()


def test_compressed_tables_are_read():
    text = table("lon,lat,z", -100, 30, 2).encode()
    Path("plain").write_bytes(text)
    with zipfile.ZipFile("zipped", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", text)
    for module in (gzip, bz2, lzma):
        Path(module.__name__).write_bytes(module.compress(text))
    for name in ("zipped", "gzip", "bz2", "lzma"):
        assert (io.read_samples(name).positions == io.read_samples("plain").positions).all()
    with pytest.raises(ValueError, match="unpacks to over 5,000"):
        io.read_samples("lzma", limits=io.Limits(file_bytes=5000))
    Path("cut").write_bytes(Path("gzip").read_bytes()[:-99])
    with pytest.raises(ValueError, match="cut off"):
        io.read_samples("cut")


def test_smoothing_and_blanks_are_round_on_the_ground():
    """At 60° a cell is half as wide as tall, so a spot is twice as many cells wide."""
    turn = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    x, y = np.r_[0, 2 * np.cos(turn)], 60 + np.r_[0, np.sin(turn)]
    frame = {"crs": "EPSG:4326", "extent": (-2.525, 2.525, 58.725, 61.275), "bending": 1e-3}
    image, _ = torchtv.survey.grid(x, y, np.r_[1.0, 0 * turn], 0.05, 0, **frame)
    assert image.data[0, 25, 70] == pytest.approx(float(image.data[0, 35, 50]), rel=0.05)
    image, _ = torchtv.survey.grid(x, y, 0 * x, 0.05, 0, max_distance=0.22, **frame)
    io.write("a.tif", image.data, image)
    with rasterio.open("a.tif") as file:
        valid = file.read_masks(1) > 0
    assert valid[25, 35:66].sum() == 17 and valid[17:34, 50].sum() == 9


def test_the_date_line_does_not_part_a_survey():
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 80))
    image, _ = torchtv.survey.grid((x + 360) % 360 - 180, y, x, 0.25, 1e-3, crs="4326")
    assert image.data.shape == (1, 8, 8)


def test_real_soundings_are_predicted_better_than_linearly(cli, shared_data):
    path = shared_data / "survey" / "baja-bathymetry.csv.xz"
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    rows = rows[(rows[:, 0] < 250) & (rows[:, 1] < 23)]
    blocks = np.unique(rows[:, :2] // 0.1 @ [1000, 1], return_inverse=True)[1]
    held = np.random.default_rng(0).random(blocks.max() + 1)[blocks] < 0.2
    np.savetxt("a.csv.gz", rows[~held], "%.5f", ",", header="longitude,latitude,depth", comments="")
    assert cli("resample a.csv.gz -o a.tif --cell 0.025").status == 0
    with rasterio.open("a.tif") as file:
        assert file.crs.to_epsg() == 4326 and file.res == (0.025, 0.025)
        places = np.array(rasterio.transform.rowcol(file.transform, *rows[held, :2].T, op=float))
        ours = ndimage.map_coordinates(file.read(1), places - 0.5, mode="nearest")
    linear = interpolate.griddata(rows[~held, :2], rows[~held, 2], rows[held, :2])
    errors = [np.nanmean((guess - rows[held, 2] + 0 * linear) ** 2) for guess in (ours, linear)]
    assert errors[0] < errors[1]


def test_a_column_of_remarks_is_no_value(tmp_path):
    (tmp_path / "a.csv").write_text("lon,lat,depth,Remarks\n1,2,-30,calm\n3,4,-50,\n")
    assert torchtv.io.read_samples(tmp_path / "a.csv").values.tolist() == [-30, -50]


def test_whole_number_coordinates_are_not_rounded():
    east, north = np.indices((8, 8)).reshape(2, -1) + np.array([[32_500_000], [5_600_000]])
    options = {"cell": 1, "weight": 1e-3, "tol": 0, "max_iter": 2}
    whole, floats = (survey.grid(x, north, east % 8.0, **options)[0] for x in (east, 1.0 * east))
    assert whole.data.shape == (1, 7, 7) and whole.data.equal(floats.data)


def test_a_system_that_geotiff_cannot_state_is_refused():
    rotated = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +o_lon_p=0 +lon_0=18 +datum=WGS84"
    with pytest.raises(ValueError, match="GeoTIFF cannot state"):
        survey.grid([0, 1, 2], [0, 2, 1], [1, 2, 3], 1, 0.1, crs=rotated)
