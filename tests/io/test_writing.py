"""Whatever goes wrong in a write, what was there before is still there."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from io import BytesIO, TextIOWrapper
from pathlib import Path
from unittest import mock

import numpy as np
import PIL.Image
import pydicom
import pytest
import tifffile
import zarr

import torchtv
from torchtv import DataWarning, io
from torchtv.cli import main
from torchtv.io import atomic
from torchtv.io.codecs import png

resource = pytest.importorskip("resource")

LEVELS = np.random.default_rng(0).integers(0, 256, (96, 96), np.uint8)
QUICK = "-w 0.01 --tol 0 --max-iter 1 --quiet"


def picture(name, levels=LEVELS):
    Path(name).parent.mkdir(exist_ok=True)
    PIL.Image.fromarray(levels).save(name)


def dicom(name, height=0):
    dataset = pydicom.Dataset()
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.SOPClassUID, dataset.SeriesInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
    dataset.ImagePositionPatient, dataset.PixelSpacing = [0, 0, height], [1, 1]
    dataset.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    dataset.set_pixel_data(LEVELS.astype("u2"), "MONOCHROME2", 12)
    Path(name).parent.mkdir(exist_ok=True)
    dataset.save_as(name, enforce_file_format=True)


def everything():
    """The content of the working folder, hidden files and all."""
    return {str(p): p.is_dir() or p.read_bytes() for p in Path().rglob("*")}


@contextmanager
def room(count):
    """No file may grow past this many bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (count, limits[1]))
    try:
        with mock.patch.object(sys, "dont_write_bytecode", True):  # which would be cut off too
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        *(("a.png", f"b.{s}") for s in ("png", "jpg", "tif", "npy", "fits", "fits.gz", "fits.fz")),
        *(("a.png", f"b.{s}") for s in ("nii", "nii.gz", "zarr")),
        ("a.jpg", "a.jpg"),
        ("a.tif", "b.tif --tile 64"),
        ("a.zarr", "b.zarr"),
        ("a.dcm", "b.dcm"),
        ("series", "b"),
    ],
)
def test_a_full_disk_leaves_the_old_file_and_is_named(
    tmp_path, monkeypatch, capsys, source, target
):
    monkeypatch.chdir(tmp_path)
    for name in ("a.png", "a.jpg", "a.tif"):
        picture(name)
    zarr.create_array("a.zarr", data=LEVELS / 255, chunks=(16, 16))
    for height, name in enumerate(("a.dcm", "series/1.dcm", "series/2.dcm", "series/3.dcm")):
        dicom(name, height)
    call, output = f"denoise {source} -o {target} --force {QUICK}".split(), Path(target.split()[0])
    assert main(call) == 0
    size = max(path.stat().st_size for path in (output, *output.rglob("*")) if path.is_file())
    if source == "series":
        shutil.rmtree(output)  # a series goes only to a new folder
    before, _ = everything(), capsys.readouterr()
    for count in (0, 100, size // 2, size - 1 if source != target else size // 4):
        with room(count):
            status = main(call)
        (line,) = capsys.readouterr().err.splitlines()
        assert status == 1 and line.endswith(f"{output}: file too large"), count
        assert everything() == before


def test_a_refusal_that_comes_only_on_flushing(cli, monkeypatch):
    def fsync(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    picture("a.png")
    before = everything()
    monkeypatch.setattr(os, "fsync", fsync)
    status, _, (error,) = cli(f"denoise a.png -o a.png --force {QUICK}")
    assert status == 1 and "a.png: no space left" in error and everything() == before


def test_a_figure_is_not_cut_off_either(tmp_path):
    from matplotlib.figure import Figure

    torchtv.plot.save(Figure(), tmp_path / "a.jpg")
    before = (tmp_path / "a.jpg").read_bytes()
    with room(1000), pytest.raises(OSError, match=r"too large.*a\.jpg"):
        torchtv.plot.save(Figure(), tmp_path / "a.jpg")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_a_file_that_does_not_read_back_replaces_nothing(cli, monkeypatch):
    picture("a.png")
    before = everything()
    monkeypatch.setattr(png, "encode", lambda path, _: path.write_bytes(before["a.png"][:999]))
    status, _, (error,) = cli(f"denoise a.png -o a.png --force {QUICK}")
    assert status == 1 and "does not read back" in error and everything() == before


@pytest.mark.parametrize(
    "call",
    [
        "denoise new/1.png old/1.png -o old",
        "denoise link/1.png old/1.png -o old",
        "inpaint new/1.png -o old/1.png --mask old/1.png",
        "deblur new/1.png -o old/1.png --psf old/1.png",
        "deblur new/1.png -o b.png --psf old/1.png --save-psf old/1.png",
        "denoise new/1.png old/1.plot.png -o old --plot --format tif",
        "denoise new/1.png old/1.strength-2.png -o old --strength 1,2",
        "decompose new/1.png old/1.texture.png -o old --format png",
    ],
)
def test_force_replaces_no_other_input(cli, call):
    picture("new/1.png")
    Path("link").symlink_to("new")
    kept = next(word for word in call.split() if word.startswith("old/"))
    picture(kept, LEVELS[:9, :9])
    options = "--tol 0 --max-iter 1" if "decompose" in call or "strength" in call else QUICK
    status, _, errors = cli(f"{call} --force {options}")
    assert status == 1 and f"{kept} is another input" in errors[0]
    assert PIL.Image.open(kept).size == (9, 9)


def three_wells(name):
    with tifffile.TiffWriter(name) as file:
        for _ in range(3):
            file.write(LEVELS, metadata={"axes": "YX"})


def two_frames(name):
    first, second = PIL.Image.fromarray(LEVELS), PIL.Image.fromarray(~LEVELS)
    first.save(name, save_all=True, append_images=[second])


def with_labels(name):
    axes = [{"name": "y"}, {"name": "x"}]
    group = zarr.create_group(
        name, attributes={"multiscales": [{"axes": axes, "datasets": [{"path": "0"}]}]}
    )
    group.create_array("0", data=LEVELS)
    group.create_group("labels")


@pytest.mark.parametrize(
    ("name", "make", "options"),
    [
        ("a.ome.tif", three_wells, ""),
        ("a.ome.tif", three_wells, "--tile 64"),
        ("a.png", two_frames, ""),
        ("a.jpg", lambda n: PIL.Image.fromarray(LEVELS).save(n, xmp=b'MotionPhoto="1"'), ""),
        ("a.zarr", with_labels, ""),
    ],
)
def test_a_source_that_holds_more_is_not_replaced(cli, name, make, options):
    make(name)
    before = everything()
    status, _, errors = cli(f"denoise {name} -o {name} --force {QUICK} {options}")
    assert status == 1 and "holds more than the result" in errors[-1] and everything() == before
    status, _, errors = cli(f"denoise {name} -o other-{name} {QUICK} {options}")
    assert status == 0 and "warning" in errors[0]


def test_nor_from_python_nor_a_store_that_holds_the_source(cli):
    three_wells("a.ome.tif")
    with pytest.warns(DataWarning), pytest.raises(ValueError, match="holds more"):
        io.write("a.ome.tif", io.read("a.ome.tif"))
    with_labels("a.zarr")
    assert "holds the input" in cli(f"denoise a.zarr/0 -o a.zarr --force {QUICK}").errors[0]
    with pytest.raises(ValueError, match="holds the source"):
        torchtv.streaming.stream(torchtv.denoise, "a.zarr/0", "a.zarr", weight=0)


def killed(call, signal_number, at):
    """Run the command in a child, which is sent a signal just before its `at`-th renaming."""
    if (child := os.fork()) == 0:
        renamings = iter(range(1, 99))

        def listen(event, _):
            if event == "os.rename" and next(renamings) == at:
                os.kill(os.getpid(), signal_number)

        try:
            sys.addaudithook(listen)
            main(call.split())
        finally:
            os._exit(99)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(
    ("call", "at"),
    [
        (f"denoise in -o out {QUICK}", 1),
        (f"denoise in -o out {QUICK}", 3),
        (f"denoise in -o in --force {QUICK}", 3),
        (f"denoise in -o in --format tif {QUICK}", 2),
        ("decompose in -o out --tol 0 --max-iter 1 --quiet", 4),
        (f"denoise series -o out {QUICK}", 1),
    ],
)
def test_a_rerun_after_a_kill_gives_what_one_run_gives(cli, call, at):
    for folder in ("whole", "broken"):
        Path(folder).mkdir()
        for number in range(3):
            picture(f"{folder}/in/{number}.png", LEVELS[number:32, :32])
            dicom(f"{folder}/series/{number}.dcm", number)
    shutil.copytree("whole/series", "broken/series", dirs_exist_ok=True)
    os.chdir("whole")
    assert cli(call).status == 0
    expected = everything()
    os.chdir("../broken")
    assert killed(call, signal.SIGKILL, at) == -signal.SIGKILL
    assert any(".partial" in name for name in everything())
    assert cli(call)[::2] == (0, []) and everything() == expected
    assert cli(call).status == (0 if "--force" in call else 1)  # the job is over


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_rerun_trusts_only_the_same_call_and_the_same_files(cli):
    for number in range(4):
        picture(f"in/{number}.png")
    killed(call := f"denoise in -o out {QUICK}", signal.SIGTERM, 4)
    assert sorted(os.listdir("out")) == ["0.png", "1.png", "2.png"]
    picture("in/0.png", ~LEVELS)
    Path("out/1.png").write_text("the user's own")
    status, out, _ = cli(f"{call} --json")
    reports = list(map(json.loads, out.splitlines()))
    assert status == 1 and ["exists" in r.get("error", "") for r in reports] == [1, 1, 0, 0]
    assert [r.get("resumed") for r in reports[2:]] == [True, None]
    assert Path("out/1.png").read_text() == "the user's own"
    assert len(cli(f"{call} --bits 16").errors) == 4


def test_a_folder_set_aside_by_a_killed_write_comes_back(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / "old").touch()
    program = (
        "import os, sys; from torchtv.io.atomic import atomic_path\n"
        "sys.addaudithook(lambda e, a: e == 'os.rename' and a[1] == sys.argv[1] and os._exit(9))\n"
        "with atomic_path(sys.argv[1]) as path: path.mkdir()"
    )
    assert subprocess.run([sys.executable, "-c", program, tmp_path / "a.zarr"]).returncode == 9
    assert not (tmp_path / "a.zarr").exists()
    atomic.tidy(tmp_path / "a.zarr")
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.zarr", "old"]


def test_two_writers_of_one_file_leave_each_other_alone(tmp_path):
    with atomic.atomic_path(tmp_path / "a") as first:
        first.write_text("last")
        with atomic.atomic_path(tmp_path / "a") as second:
            second.write_text("sooner")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["last"]


def test_an_unwritable_folder_is_tried_once(tmp_path, monkeypatch):
    """On Windows, `tempfile` tries 2³¹ names."""

    def refuse(path, *_):
        tries.append(path)
        raise PermissionError(errno.EACCES, "Access is denied", str(path))

    tries = []
    monkeypatch.setattr(Path, "open", refuse)
    monkeypatch.delattr(tempfile, "TemporaryFile")
    with pytest.raises(PermissionError, match=r"out\.png"):
        atomic.check_writable(tmp_path / "out.png")
    assert len(tries) == 1


@pytest.mark.parametrize("page", ["cp1251", "cp1252"])
def test_json_is_json_in_any_code_page(cli, monkeypatch, page):
    picture("café.png")
    monkeypatch.setattr(sys, "stdout", out := TextIOWrapper(BytesIO(), page))
    assert main(f"denoise café.png -o b.png --json {QUICK}".split()) == 0
    assert json.loads(out.buffer.getvalue())["input"] == "café.png"
