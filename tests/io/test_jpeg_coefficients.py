from io import BytesIO

import numpy as np
import PIL.Image
import pytest
import scipy.fft

from torchtv.io.codecs.jpeg_coefficients import read_coefficients


def jpeg(mode="RGB", **options):
    levels = np.random.default_rng(0).integers(60, 200, (17, 33, 3), np.uint8)
    PIL.Image.fromarray(levels).convert(mode).save(file := BytesIO(), "JPEG", **options)
    return file.getvalue()


@pytest.mark.parametrize(
    ("mode", "options", "chroma"),
    [
        ("RGB", {"subsampling": "4:2:0"}, [(2, 2)] * 2),
        ("RGB", {"subsampling": "4:2:2", "progressive": True}, [(1, 2)] * 2),
        ("L", {}, []),
    ],
)
def test_the_inverse_dct_gives_the_decoders_luminance(mode, options, chroma):
    content = jpeg(mode, **options)
    file = read_coefficients(content)
    assert (file.height, file.width) == (17, 33)
    assert file.colour_space == ("ycbcr" if chroma else "grey")
    assert [component.subsampling for component in file.components] == [(1, 1), *chroma]

    luma = file.components[0]
    blocks = scipy.fft.idctn(luma.coefficients * luma.table, axes=(2, 3), norm="ortho") + 128
    picture = PIL.Image.open(BytesIO(content))
    picture.draft("L", picture.size)
    assert np.abs(blocks.swapaxes(1, 2).reshape(24, 40)[:17, :33] - np.asarray(picture)).max() < 1


def test_orientation_and_many_comments(tmp_path):
    exif = PIL.Image.Exif()
    exif[274] = 6
    content = jpeg("CMYK", exif=exif)
    (tmp_path / "é.png").write_bytes(content[:2] + b"\xff\xfe\0\3a" * 200 + content[2:])
    file = read_coefficients(tmp_path / "é.png")
    assert (file.orientation, file.colour_space, len(file.components)) == (6, "cmyk", 4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\x89PNG\r\n\x1a\n", "not a JPEG"),
        (jpeg()[:100], "cut off"),
        (jpeg()[:-100], "cut off"),
        (jpeg()[:-100] + b"\xff\xd9", "cut off"),
        (jpeg().replace(b"\xff\xc4\0\x1f\0", b"\xff\xc4\0\x1f\x0f"), "damaged"),
    ],
    ids=["empty", "png", "header", "scan", "scan with an end", "table"],
)
def test_bad_input_is_one_line_and_no_noise(capfd, content, message):
    with pytest.raises(ValueError, match=rf"\A.*{message}.*\Z"):
        read_coefficients(content)
    assert capfd.readouterr().err == ""
