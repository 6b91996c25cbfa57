import os
import signal
import threading

import numcodecs
import numpy as np
import pytest
import tifffile
import zarr
from distributed import Client, LocalCluster
from skimage import data

import torchtv
from torchtv import Tiles, io, streaming
from torchtv.cli import main
from torchtv.large.disk.sources import suits

RNG = np.random.default_rng(0)


def picture(*shape, dtype=np.uint16):
    return RNG.integers(0, 200 if dtype == np.uint8 else 4000, shape).astype(dtype)


def photograph(height=64, width=200):
    clean = data.camera()[120 : 120 + height, 150 : 150 + width] / 255
    return (clean + 0.05 * np.random.default_rng(0).normal(size=clean.shape)).astype(np.float32)


def copy(source, target, **keywords):
    """Streaming with no weight, in several tiles, must change nothing."""
    return streaming.stream(torchtv.denoise, source, target, weight=0, tile=48, **keywords)


def rms(a, b):
    return np.sqrt(np.mean((np.asarray(a, float) - np.asarray(b, float)) ** 2))


TIFFS = {
    "tiled": (picture(50, 70), {"tile": (16, 32), "compression": "zlib"}),
    "one strip, big-endian": (picture(50, 70), {"byteorder": ">"}),
    "strips": (picture(50, 70, 3, dtype=np.uint8), {"rowsperstrip": 7, "compression": "lzw"}),
    "wide strips": (picture(20, 2100), {"rowsperstrip": 7, "compression": "zlib"}),
    "planar": (picture(3, 50, 70), {"photometric": "rgb", "planarconfig": "separate"}),
    "alpha": (picture(50, 70, 4), {"photometric": "rgb", "extrasamples": ["unassalpha"]}),
    "12 bits": (picture(50, 70), {"bitspersample": 12}),
    "float": (picture(50, 70, dtype=np.float32) - 900, {"resolution": (300, 150)}),
    "white is zero": (picture(50, 70), {"photometric": "miniswhite"}),
    "ome": (
        picture(2, 1, 2, 20, 70),
        {"ome": True, "compression": "zlib", "metadata": {"axes": "TZCYX", "PhysicalSizeX": 0.2}},
    ),
    "imagej": (picture(3, 2, 20, 70), {"imagej": True, "metadata": {"axes": "ZCYX", "spacing": 3}}),
}


@pytest.mark.parametrize("kind", TIFFS)
def test_a_tiff_keeps_every_level_and_its_metadata(tmp_path, kind):
    samples, options = TIFFS[kind]
    source, target = tmp_path / "in [é].tif", tmp_path / "out.tif"
    tifffile.imwrite(source, samples, **options)
    streaming.stream(torchtv.denoise, source, target, weight=0, tile=max(samples.shape) * 2 // 3)
    written = tifffile.imread(target)
    assert written.dtype == samples.dtype
    assert np.array_equal(written, samples.squeeze())
    before, after = (io.read(path).metadata for path in (source, target))
    for name in ("axes", "bit_depth", "spacing", "resolution"):
        assert getattr(after, name) == getattr(before, name)
    assert after.native["photometric"] == before.native["photometric"]
    assert sorted(tmp_path.iterdir()) == [source, target]


def test_georeferencing_is_kept(tmp_path, shared_data):
    source = next((shared_data / "satellite").glob("*.tif*"))
    streaming.stream(torchtv.denoise, source, tmp_path / "out.tif", weight=0, tile=512)
    with tifffile.TiffFile(source) as before, tifffile.TiffFile(tmp_path / "out.tif") as after:
        assert after.geotiff_metadata == before.geotiff_metadata
        assert after.pages.first.is_tiled
        assert np.array_equal(after.asarray(), before.asarray())


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_array_keeps_its_format_chunks_and_attributes(tmp_path, version):
    samples = picture(50, 70, 3)
    options = {"chunks": (16, 24, 3), "attributes": {"stain": "DAPI"}, "zarr_format": version}
    zarr.create_array(tmp_path / "in.zarr", data=samples, **options)
    copy(tmp_path / "in.zarr", tmp_path / "out.zarr")
    out = zarr.open_array(tmp_path / "out.zarr")
    assert np.array_equal(out[...], samples)
    kept = {"chunks": out.chunks, "attributes": dict(out.attrs)}
    assert kept | {"zarr_format": out.metadata.zarr_format} == options


def test_an_ome_zarr_volume_is_solved_with_its_spacing(tmp_path):
    volume = photograph(48, 60).reshape(1, 1, 4, 12, 60)
    scale = [{"type": "scale", "scale": [1, 1, 0.6, 0.2, 0.2]}]
    levels = [{"path": path, "coordinateTransformations": scale} for path in "01"]
    pyramid = {"axes": [{"name": name} for name in "tczyx"], "datasets": levels}
    group = zarr.create_group(tmp_path / "in.zarr", attributes={"ome": {"multiscales": [pyramid]}})
    group.create_array("0", data=volume)
    for name in ("out.zarr", "out.tif"):
        streaming.stream(
            torchtv.denoise, tmp_path / "in.zarr", tmp_path / name, weight=0.03, ndim=3
        )
    out = zarr.open_group(tmp_path / "out.zarr")
    assert out.attrs["ome"]["multiscales"] == [pyramid | {"datasets": levels[:1]}]
    assert rms(out["0"][...], torchtv.denoise(volume, 0.03, ndim=3, spacing=(3, 1, 1))) < 1e-4
    assert np.array_equal(tifffile.imread(tmp_path / "out.tif").ravel(), out["0"][...].ravel())


def test_formats_and_depths_convert(tmp_path):
    samples = picture(50, 70, 3, dtype=np.uint8)
    io.write(tmp_path / "in.png", samples)
    copy(tmp_path / "in.png", tmp_path / "middle.zarr", bit_depth=16)
    copy(tmp_path / "middle.zarr", tmp_path / "out.tif")
    assert np.array_equal(tifffile.imread(tmp_path / "out.tif"), samples.astype(np.uint16) * 257)


def test_each_task_streams_as_it_runs_in_memory(tmp_path):
    image, mask = photograph(32, 120), np.zeros((32, 120), bool)
    mask[10:13, 50:70] = True
    tifffile.imwrite(tmp_path / "in.tif", image, tile=(16, 16))
    zarr.create_array(tmp_path / "mask.zarr", data=mask)
    psf = torchtv.psf.gaussian(0.7)
    calls = [
        (torchtv.denoise, {}, {}),
        (torchtv.deblur, {"psf": psf, "weight": 0.02}, {}),
        (
            torchtv.deblur,
            {"psf": psf, "weight": 0.003, "boundary": "periodic"},
            {"tile": Tiles(40, 24)},
        ),
        (torchtv.inpaint, {"mask": mask}, {"mask": tmp_path / "mask.zarr"}),
        (torchtv.demosaic, {"pattern": "GBRG"}, {}),
    ]
    for task, keywords, own in calls:
        paths = tmp_path / "in.tif", tmp_path / "out.tif"
        info = streaming.stream(task, *paths, **{"tile": 61} | keywords | own)
        assert info.converged.tolist() == [True]
        in_memory = task(image, tile=own.get("tile", 61), **keywords)
        assert rms(tifffile.imread(paths[1]), in_memory) < 1e-5


def test_pixels_without_data_neither_change_nor_leak(tmp_path):
    image = np.full((40, 100), 7, np.float32)
    image[:, :60] = -9999
    tifffile.imwrite(tmp_path / "in.tif", image, extratags=[(42113, "s", 0, "-9999", True)])
    paths = tmp_path / "in.tif", tmp_path / "out.tif"
    streaming.stream(torchtv.denoise, *paths, weight=0.1, tile=Tiles(32, 8))
    assert np.array_equal(tifffile.imread(paths[1]), image)
    streaming.stream(torchtv.inpaint, *paths)
    assert np.allclose(tifffile.imread(paths[1]), 7)


@pytest.mark.parametrize("name", ["out.tif", "out.zarr"])
def test_a_failure_halfway_leaves_the_old_result(tmp_path, name):
    source, target = tmp_path / "in.tif", tmp_path / name
    tifffile.imwrite(source, photograph())
    copy(source, target)
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    steps = iter(range(5))

    def fail_in_a_later_tile(state):
        if next(steps, None) is None:
            raise OSError("disk full")

    with pytest.raises(OSError, match="disk full"):
        streaming.stream(
            torchtv.denoise,
            source,
            target,
            tile=48,
            tol=0,
            max_iter=2,
            callback=fail_in_a_later_tile,
        )
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before


def test_tiles_that_stop_short_give_one_warning(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", photograph())
    with pytest.warns(torchtv.ConvergenceWarning) as caught:
        paths = tmp_path / "in.tif", tmp_path / "out.tif"
        info = streaming.stream(torchtv.denoise, *paths, weight=0.1, tile=64, max_iter=2)
    assert (len(caught), info.converged.tolist(), info.iterations.tolist()) == (1, [False], [2])


def test_unfit_files_are_refused(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", picture(64, 64), tile=(16, 16))
    (tmp_path / "cut.tif").write_bytes((tmp_path / "in.tif").read_bytes()[:5000])
    zarr.create_array(tmp_path / "vast.zarr", shape=(10**5, 10**5), dtype="u1")
    zarr.create_group(tmp_path / "group.zarr").create_array("red", shape=(9, 9), dtype="u1")
    pickled = {"filters": [numcodecs.Pickle()], "zarr_format": 2}
    zarr.create_array(tmp_path / "pickled.zarr", shape=(9, 9), dtype="u1", **pickled)
    (tmp_path / "notes.zarr").mkdir()
    (tmp_path / "notes.zarr" / "notes.txt").touch()
    for source, target, message in [
        ("cut.tif", "out.tif", "cut off"),
        ("vast.zarr", "out.tif", "past the limit"),
        ("group.zarr", "out.tif", "array within it: red"),
        ("pickled.zarr", "out.tif", "zarr: .*pickle"),
        ("notes.zarr", "out.tif", "no Zarr array"),
        ("in.tif", "notes.zarr", "other files"),
        ("in.tif", "out.png", "must end in"),
    ]:
        with pytest.raises((ValueError, FileExistsError), match=message):
            copy(tmp_path / source, tmp_path / target)
    with pytest.raises(TypeError, match="task must be"):
        streaming.stream(torchtv.restore, tmp_path / "in.tif", tmp_path / "out.tif")
    assert not list(tmp_path.glob("out*"))


def test_only_large_tiffs_and_zarr_stream_by_themselves(tmp_path):
    tifffile.imwrite(tmp_path / "small.tif", picture(9, 9))
    tifffile.imwrite(tmp_path / "large.tif", shape=(9000, 9000), dtype="u1")
    assert suits(tmp_path / "large.tif", "out.tif")
    assert suits(tmp_path / "small.tif", "out.zarr")
    assert suits(tmp_path / "small.tif", "out.tif", always=True)
    assert not suits(tmp_path / "small.tif", "out.tif")
    assert not suits(tmp_path / "large.tif", "out.png")


def test_a_cluster_finishes_the_job_when_a_worker_is_killed(tmp_path):
    source, image = tmp_path / "in.tif", photograph(144, 240)
    tifffile.imwrite(source, image, tile=(32, 32))
    streaming.stream(torchtv.denoise, source, tmp_path / "local.zarr", weight=0.05, tile=48)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        victim, finished, killed = min(client.run(os.getpid).values()), threading.Event(), []

        def kill_once_tiles_are_written():
            while not finished.wait(0.005):
                if any(tmp_path.glob(".partial-*/c/*/*")):
                    os.kill(victim, signal.SIGKILL)
                    return killed.append(victim)

        # A daemon, so that a failure below cannot keep the process from ending.
        threading.Thread(target=kill_once_tiles_are_written, daemon=True).start()
        call = ["denoise", str(source), "-o", str(tmp_path / "out.zarr"), "--weight", "0.05"]
        status = main([*call, "--tile", "48", "--scheduler", cluster.scheduler_address])
        finished.set()
    assert (status, killed) == (0, [victim])
    local, remote = (zarr.open_array(tmp_path / name)[...] for name in ("local.zarr", "out.zarr"))
    assert np.abs(local - remote).max() < 1e-5
