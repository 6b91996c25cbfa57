"""Samples, psfs and masks."""

import tracemalloc

import numpy as np
import PIL.Image
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchtv import DataWarning, io

POSITIONS, VALUES = [[0.5, 1.25], [2, -3]], [0.125, 1200.5]


def saved(folder, text, encoding="utf-8"):
    (folder / "a.csv").write_bytes(text.encode(encoding))
    return folder / "a.csv"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "row,col,value\n0.5,1.25,0.125\n2,-3,1200.5",
        "Relevé 3, été\r\n\r\nValue;X;Y\r\n0,125;1,25;0,5\r\n;;\r\n1.200,5;-3;2\r\n",
        'sep=,\nrow,col,value\n"0,5","1,25","0,125"\n2,-3,"1 200,5"\n',
        '"Row (px)", "Column (px)", "Height"\r0.5, 1.25, .125\r+2, -3, "1,200.5"\r',
        "# row col value\n5e-1 1.25 0.125\n# a note\n2   -3 1.2005E+03\n",
        "\ty\tx\tvalue\tnote\n0\t0.5\t1.25\t0.125\t\n\ty\tx\tvalue\tnote\n1\t2\t-3\t1200.5\tok\n",
        "Samples at x, y\ny|x|z\npx|px|m\n0.5|1.25|0.125\n2|-3|1200.5\n",
    ],
)
def test_csv_as_people_save_it(tmp_path, text, encoding):
    samples = io.read_samples(saved(tmp_path, text, encoding))
    assert (samples.positions.tolist(), samples.values.tolist()) == (POSITIONS, VALUES)


@given(
    st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 3), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", ",")]),
)
def test_any_numbers_read_back_exactly(tmp_path, rows, style):
    separator, mark = style
    lines = [("col", "value", "row"), ("0.5", "0", "0"), *(map(repr, row) for row in rows)]
    text = "\n".join(separator.join(line).replace(".", mark) for line in lines)
    samples = io.read_samples(saved(tmp_path, text))
    assert samples.positions[1:].tolist() == [[row, col] for col, _, row in rows]
    assert samples.values[1:].tolist() == [value for _, value, _ in rows]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("row,col,value\n1,2,0,5\n", "line 2 has 4 cells"),
        ("row,col,value\n1,2,3\n1,2\n", "line 3 has 2 cells"),
        ("row,col,value\n1,,3\n", "no sample"),
        ("row,col,value\n1,2,NaN\n", "no sample"),
        ("row,col,value\n1,2,526\n3,4,1.426\n", "line 3: '1.426' could"),
        ("row,col,value\n#DIV/0!,2,3\n4,5,6\n", "line 2: '#DIV/0!'"),
        ("row,col,value\n1,2,1e999\n", "finite"),
        ('row,col,value\n1,2,"1,234"\n', "thousands"),
        ("row;col;value\n1;2;1.234\n", "thousands"),
        ("row,col,a,b\n1,2,3,4\n", "name it 'value'"),
        ("row,col,value,Value\n1,2,3,4\n", "two columns"),
        ("a,b,c\n1,2,3\n", "no header"),
        ("row,col,value\n", "no sample"),
    ],
)
def test_a_doubtful_csv_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        io.read_samples(saved(tmp_path, text))


@pytest.mark.parametrize("last", ["Total,,1200.625", "TOTAL:,-1.75,1200.625\nMean,-0.9,600.3"])
def test_a_last_row_of_totals_is_no_sample(tmp_path, last):
    path = saved(tmp_path, f"row,col,value\n0.5,1.25,0.125\n2,-3,1200.5\n{last}\n")
    assert io.read_samples(path).values.tolist() == VALUES
    path = saved(
        tmp_path, "name;y;x;value\na;0,5;1,25;0,125\nb;2;-3;1200,5\nTotal;2,5;-1,75;1200,6"
    )
    assert io.read_samples(path).values.tolist() == VALUES


def test_rows_without_a_value_are_missing_samples(tmp_path):
    text = "row,col,value\n7,7,\n0.5,1.25,0.125\n8,8,n/a\n9,9,#N/A\n2,-3,1200.5\n,,NaN\n"
    with pytest.warns(DataWarning, match="4 of 6 rows.*line 2"):
        samples = io.read_samples(saved(tmp_path, text))
    assert (samples.positions.tolist(), samples.values.tolist()) == (POSITIONS, VALUES)


def test_colour_columns_and_no_header(tmp_path):
    colour = io.read_samples(saved(tmp_path, "B,G,R,x,y\n3,2,1,5,4\n"))
    assert (colour.values.tolist(), colour.positions.tolist()) == ([[1], [2], [3]], [[4, 5]])
    with pytest.warns(UserWarning, match="no header"):
        assert io.read_samples(saved(tmp_path, "1,2,3\n")).positions.tolist() == [[1, 2]]


def test_npz(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, positions=POSITIONS, values=VALUES, shape=(4, 5))
    samples = io.read_samples(path)
    assert (samples.positions.tolist(), samples.values.tolist()) == (POSITIONS, VALUES)
    assert samples.shape == (4, 5)
    np.savez_compressed(path, X=[1, 2], Y=[3, 4], value=np.uint8([[255, 0, 0], [0, 0, 255]]))
    samples = io.read_samples(path)
    assert samples.positions.tolist() == [[3, 1], [4, 2]]
    assert samples.values.tolist() == [[1, 0], [0, 0], [0, 1]]
    np.savez(path, positions=POSITIONS, values=[1, 2, 3])
    with pytest.raises(ValueError, match="one value each"):
        io.read_samples(path)


@pytest.mark.parametrize(
    "text",
    [
        "0 0.25 1\n2 0.5 3",
        "Kernel 1\n0,0.25,1\n2,0.5,3\n",
        "0;0,25;1\r\n2;0,5;3\r\n",
        "# psf\n0 0,25 1\n2 0,5 3\n",
        "[[0, 0.25, 1],\n [2, 0.5, 3]]",
    ],
)
def test_psf_from_text(tmp_path, text):
    assert io.read_psf(saved(tmp_path, text, "utf-16")).tolist() == [[0, 0.25, 1], [2, 0.5, 3]]


@pytest.mark.parametrize(
    "text",
    [
        "1 2 3\n4 5\n",
        "1 x 3\n4 5 6\n",
        "0,1,2\n.1,.2,.1\n",
        "0,25\n0,5\n0,25\n",
        "words",
        "0 526 0\n526 1.426 526",
    ],
)
def test_a_doubtful_psf_is_refused(tmp_path, text):
    with pytest.raises(ValueError, match=r"a\.csv: "):
        io.read_psf(saved(tmp_path, text))


def test_psf_from_a_grey_picture_saved_as_colour(tmp_path):
    PIL.Image.fromarray(np.uint8([[0, 255, 0]])).convert("RGBA").save(tmp_path / "a.png")
    assert io.read_psf(tmp_path / "a.png").tolist() == [[0, 1, 0]]


@pytest.mark.parametrize("shape", [(3, 3), (3, 3, 3), (3, 5, 4), (3, 5, 5)])
def test_psf_from_npy_is_as_saved(tmp_path, shape):
    psf = np.random.default_rng(0).random(shape)
    np.save(tmp_path / "a.npy", psf)
    assert np.array_equal(io.read_psf(tmp_path / "a.npy"), psf)


def test_masks_however_painted(tmp_path):
    marked = np.zeros((16, 16), bool)
    marked[3:9, 5:7] = True
    white = marked * np.uint8(255)
    pictures = {
        "bits.png": marked,
        "ones.png": marked.astype(np.uint8),
        "lossy.jpg": white,
        "red.tif": np.dstack([white, 0 * white, 0 * white]),
        "black strokes.png": np.dstack([0 * white, white]),
    }
    for name, levels in pictures.items():
        PIL.Image.fromarray(levels).save(tmp_path / name)
    np.save(tmp_path / "a.npy", marked)
    np.savetxt(tmp_path / "a.txt", marked)
    for path in tmp_path.iterdir():
        assert np.array_equal(io.read_mask(path), marked), path


def test_rows_without_a_coordinate_are_skipped_and_counted(tmp_path):
    text = "row,col,value\n0.5,1.25,0.125\n,7,7\n2,-3,1200.5\n8,NaN,8\n9,9,\n"
    with pytest.warns(DataWarning) as told:
        samples = io.read_samples(saved(tmp_path, text))
    assert (samples.positions.tolist(), samples.values.tolist()) == (POSITIONS, VALUES)
    assert "2 of 5 rows have no coordinate" in str(told[0].message)
    assert "1 of 5 rows have no value" in str(told[1].message)


@pytest.mark.parametrize(
    "names", [("Buoy 1", "Buoy 2"), ('"Pier,\nnorth"', 'a 6" pipe'), ("1.3.2024", "2024-03-02")]
)
def test_a_column_of_names_is_ignored(tmp_path, names):
    text = "where,y,x,depth_m\n{},0.5,1.25,0.125\n{},2,-3,1200.5\n".format(*names)
    assert io.read_samples(saved(tmp_path, text)).values.tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y,x,depth,ping\n1,2,3 m,1\n4,5,6 m,2\n", "cannot tell"),
        ('y,x,value,note\n1,2,3,"\n4,5,6,"\n7,8,9,\n', "line 2 has a quotation mark"),
        ('y,x,value,note\n1,2,3,"two\nlines"\n4,5,six,\n', "line 4: 'six'"),
        ("y,x,value\n" + "1,2,0.5\n" * 2000 + "1,2,1_0\n", "line 2002: '1_0'"),
        ("y,x,value\n" + "1,2,0.5\n" * 900 + "1,2,0,5\n" * 900, "line 902 has 4 cells"),
    ],
    ids=range(5),
)
def test_nothing_is_swallowed_in_silence(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        io.read_samples(saved(tmp_path, text))


@pytest.mark.parametrize("count", [597, 598, 599, 600, 601, 1198, 1199, 1200, 1500])
@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), (" ", ".")])
def test_a_long_table_is_as_a_short_one(tmp_path, count, separator, mark):
    """Wherever the pieces in which it is read happen to end."""
    table = np.random.default_rng(count).uniform(-50, 50, (count, 3)).round(2)
    rows = [["p", *(str(v).replace(".", mark) for v in row)] for row in table]
    rows[-2][0] = '"two\nlines"'
    rows = [["id", "y", "x", "z"], *rows, ["Total", "1", "2", "3"], ["Mean", "1", "2", "3"], []]
    samples = io.read_samples(saved(tmp_path, "\n".join(map(separator.join, rows)) + "\n"))
    assert np.array_equal(np.c_[samples.positions, samples.values], table)


def test_a_late_cell_settles_what_the_early_ones_mean(tmp_path):
    text = "y;x;value\n" + "1;2;1.250\n" * 1500
    assert io.read_samples(saved(tmp_path, text + "1;2;0,5")).values[::700].tolist() == [1250] * 3
    assert io.read_samples(saved(tmp_path, text + "1;2;0.5")).values[::700].tolist() == [1.25] * 3


def test_rows_that_are_all_means_are_samples(tmp_path):
    text = "y,x,value,kind\n0.5,1.25,0.125,mean\n2,-3,1200.5,mean\n"
    assert io.read_samples(saved(tmp_path, text)).values.tolist() == VALUES


def test_a_table_is_not_held_as_text(tmp_path):
    table = np.random.default_rng(0).uniform(1e5, 1e6, (20_000, 3))
    np.savetxt(path := tmp_path / "a.csv", table, "%.2f", ",", header="x,y,depth", comments="")
    assert np.allclose(io.read_samples(path).values, table[:, 2], 0, 0.01)
    tracemalloc.start()
    try:
        io.read_samples(path)
        assert tracemalloc.get_traced_memory()[1] < 4 * path.stat().st_size
    finally:
        tracemalloc.stop()


def test_gaps_far_down_a_table_are_counted_too(tmp_path):
    rows = ["p,1,2,0.5"] * 2000
    rows[900], rows[1300], rows[1301], rows[1500] = "p,,,0.5", "NASA,1,2,", ",,,", "p,1,2,n/a"
    with pytest.warns(DataWarning) as told:
        samples = io.read_samples(saved(tmp_path, "\n".join(["id,y,x,z", *rows])))
    assert samples.values.tolist() == [0.5] * 1996
    assert "1 of 1999 rows have no coordinate, and are left out; the first is line 902" in str(
        told[0].message
    )
    assert "2 of 1999 rows have no value, and are left out; the first is line 1302" in str(
        told[1].message
    )
