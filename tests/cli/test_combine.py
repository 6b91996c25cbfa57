import json
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from skimage import data

import torchtv

QUICK = "--tol 0 --max-iter 2 -w 0.01"
FRAMES = np.stack([data.camera()[100 + k : 132 + k, 200:248] for k in range(3)])


def write_video(name, codec, frames=FRAMES, **options):
    with av.open(name, "w", options=options) as container:
        stream = container.add_stream(codec, 10)
        stream.height, stream.width = frames.shape[1:]
        stream.pix_fmt = "gray" if codec == "ffv1" else "yuv420p"
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
        container.mux(stream.encode())


def test_a_video_a_stack_and_a_folder_give_one_picture(cli):
    write_video("clip.avi", "ffv1")
    np.testing.assert_allclose(255 * torchtv.io.read("clip.avi").data[0], FRAMES, atol=1e-3)
    tifffile.imwrite("stack.tif", FRAMES, ome=True, metadata={"axes": "TYX"})
    Path("in").mkdir()
    for index, frame in enumerate(FRAMES):
        torchtv.io.write(f"in/{index}.png", frame)
    results = []
    for source in ("clip.avi", "stack.tif", "in"):
        status, out, _ = cli(f"combine {source} -o out.tif -f --zoom 2 --json {QUICK}")
        assert status == 0
        assert json.loads(out)["frames"][2]["transform"][0][2] == pytest.approx(2, abs=0.05)
        results.append(tifffile.imread("out.tif"))
    assert results[0].shape == (64, 96) and (results[0] == results[1:]).all()
    assert "2 of 2" in cli(f"combine clip.avi -o part.png --frames 1: {QUICK}")[1]
    assert "another input" in cli("combine in/0.png in/1.png -o in/1.png -f")[2][0]


def test_fits_mosaics_keep_their_header_and_their_place_on_the_sky(cli):
    sky = WCS(naxis=2)
    sky.wcs.ctype, sky.wcs.cdelt, sky.wcs.crval = ["RA---TAN", "DEC--TAN"], [-1e-3, 1e-3], [9, 9]
    for index, frame in enumerate(FRAMES):
        header = sky.to_header()
        header.update(OBJECT=f"frame {index}", BAYERPAT="RGGB")
        fits.writeto(f"{index}.fits", np.float32(frame), header)
    assert cli(f"combine 0.fits 1.fits 2.fits -o out.fits --zoom 2 {QUICK}")[0] == 0
    result, header = fits.getdata("out.fits", header=True)
    assert result.shape == (3, 64, 96) and header["OBJECT"] == "frame 0"
    assert "BAYERPAT" not in header
    place = WCS(header, naxis=2).pixel_to_world_values(20.5, 10.5)
    np.testing.assert_allclose(place, sky.pixel_to_world_values(10, 5), atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.avi", {}), ("a.mkv", {}), ("a.mp4", {}), ("b.mp4", {"movflags": "faststart"})],
)
def test_a_video_is_cut_off_only_if_it_is(cli, name, options):
    noise = np.random.default_rng(0).integers(0, 255, (20, 64, 64), np.uint8)
    write_video(name, "mpeg4", noise, **options)
    assert torchtv.io.read(name).data.shape == (3, 20, 64, 64)
    Path(name).write_bytes(Path(name).read_bytes()[: -Path(name).stat().st_size // 3])
    status, _, (error,) = cli(f"combine {name} -o out.png")
    assert status == 1 and "cut off" in error and not Path("out.png").exists()


def test_one_frame_and_unlike_frames_are_named(cli):
    torchtv.io.write("a.png", FRAMES[0])
    torchtv.io.write("b.png", FRAMES[0, :20])
    assert "two frames or more" in cli("combine a.png -o out.png")[2][0]
    assert "b.png is 48 x 20 pixels" in cli("combine a.png b.png -o out.png")[2][0]
