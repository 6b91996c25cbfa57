import struct
import subprocess
import sys
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import tifffile

from torchtv import io
from torchtv.io import limits
from torchtv.io.atomic import atomic_path
from torchtv.io.extras import require

LEVELS = np.random.default_rng(0).integers(0, 256, (6, 40, 50), np.uint8)
WRITERS = {
    "a.png": lambda path: PIL.Image.fromarray(LEVELS[0]).save(path),
    "a.jpg": lambda path: PIL.Image.fromarray(LEVELS[0]).save(path),
    "progressive.jpg": lambda path: PIL.Image.fromarray(LEVELS[0]).save(path, progressive=True),
    "a.tif": lambda path: tifffile.imwrite(path, LEVELS[0], metadata=None),
    "lzw.tif": lambda path: PIL.Image.fromarray(LEVELS[0]).save(path, compression="tiff_lzw"),
    "pages.tif": lambda path: tifffile.imwrite(path, LEVELS, metadata=None, compression="zlib"),
    "imagej.tif": lambda path: tifffile.imwrite(path, LEVELS, imagej=True),
    "a.ome.tif": lambda path: tifffile.imwrite(path, LEVELS),
    "a.npy": lambda path: np.save(path, LEVELS),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_off_file_gives_one_line_and_no_noise(tmp_path, capfd, caplog, name):
    path = tmp_path / name
    WRITERS[name](path)
    content = path.read_bytes()
    for length in (0, 3, 10, 30, *range(100, len(content) * 9 // 10, 397)):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=rf"\A.*{name}: .*(cut off|empty).*\Z"):
            io.read(path)
    assert capfd.readouterr().err == "" and not caplog.records


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "a.npy"])
def test_a_header_that_claims_billions_of_pixels(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    content = bytearray(path.read_bytes())
    if name == "a.png":
        content[16:24] = struct.pack(">II", 100_000, 100_000)
        content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    elif name == "a.jpg":
        start = content.index(b"\xff\xc0") + 5
        content[start : start + 4] = struct.pack(">HH", 65_000, 65_000)
    elif name == "a.npy":
        content = content.replace(b"(6, 40, 50), }     ", b"(100000, 100000), }")
    path.write_bytes(content)
    if name == "a.tif":
        with tifffile.TiffFile(path, mode="r+") as file:
            file.pages[0].tags[256].overwrite(100_000)
            file.pages[0].tags[257].overwrite(100_000)
    with pytest.raises(ValueError, match=r"past the limit.*--max-pixels"):
        io.read(path)


@pytest.mark.parametrize("limit", ["pixels", "pages", "file_bytes"])
def test_limits_are_adjustable_and_inclusive(tmp_path, limit):
    path = tmp_path / "pages.tif"
    WRITERS[path.name](path)
    exact = {"pixels": LEVELS.size, "pages": 6, "file_bytes": path.stat().st_size}[limit]
    assert io.read(path, limits=io.Limits(**{limit: exact})).data.shape == (1, 6, 40, 50)
    with pytest.raises(ValueError, match=f"Limits\\({limit}"):
        io.read(path, limits=io.Limits(**{limit: exact - 1}))


def test_pickles_and_other_files_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"a": 1}]), allow_pickle=True)
    (tmp_path / "a.png").write_text("<html>404</html>")
    with pytest.raises(ValueError, match="plain numbers"):
        io.read(tmp_path / "a.npy")
    with pytest.raises(ValueError, match="supported"):
        io.read(tmp_path / "a.png")
    with pytest.raises(FileNotFoundError):
        io.read(tmp_path / "absent.png")


def test_a_second_image_is_not_dropped_in_silence(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(LEVELS[0])
        file.write(LEVELS[1, :9])
    with pytest.warns(UserWarning, match="2 images"):
        assert io.read(tmp_path / "a.tif").data.shape == (1, 40, 50)


def test_a_kill_during_a_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a.png").write_text("old")
    program = (
        "import sys; from torchtv.io.atomic import atomic_path\n"
        "with atomic_path(sys.argv[1]) as path: path.write_text('ha'); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, tmp_path / "a.png"], **pipes) as writer:
        assert writer.stdout.readline()
        writer.kill()
    assert (tmp_path / "a.png").read_text() == "old"


def test_a_folder_is_replaced_whole(tmp_path):
    for name in ("old", "new"):
        with atomic_path(tmp_path / "a.zarr") as scratch:
            scratch.mkdir()
            (scratch / name).touch()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.zarr", "new"]


def test_a_missing_extra_names_its_install_command():
    with pytest.raises(ImportError, match=r'pip install "\.\[large\]"'):
        require("no_such_module", "large")


@pytest.mark.parametrize("name", ["a.nii.gz", "a.fits.gz", "a.png", "a.tif"])
def test_what_cannot_fit_in_memory_is_refused_before_it_is_unpacked(cli, monkeypatch, name):
    io.write(name, np.zeros((1500, 1500), np.uint8))
    monkeypatch.setattr(limits, "_memory", lambda: 10**7)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="of memory to be read"):
            io.read(name)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_a_video_and_a_folder_of_frames_are_named_for_what_they_are(cli):
    Path("in").mkdir()
    Path("in/a.avi").write_bytes(b"RIFF\0\0\0\0AVI LIST")
    WRITERS["a.png"]("in/a.png")
    assert "video file is damaged or cut off" in cli("denoise in/a.avi -o b.png").errors[0]
    assert cli("denoise in -o out -w 0")[::2] == (0, [])
    assert "no table of samples" in cli("resample in -o b.tif").errors[0]
