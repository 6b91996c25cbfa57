"""What nobody can see sways nothing that they can, and costs no time."""

import json

import numpy as np
import pytest
import scipy.ndimage
import tifffile

import torchtv
from torchtv import io

ROWS, COLUMNS = np.mgrid[-24:24, -24:24]
VISIBLE = np.hypot(ROWS, COLUMNS) < 14
TRUTH = np.dstack([0.5 + 0.2 * (COLUMNS > 3), 0.6 - 0.2 * (ROWS > -4), 0.6 + ROWS / 200])
BLURRED = np.random.default_rng(0).normal(
    scipy.ndimage.gaussian_filter(TRUTH, (1.2, 1.2, 0)), 0.005
)


def save(name, hidden, alpha=VISIBLE, kind="unassalpha"):
    colour = np.where(VISIBLE[..., None], BLURRED, hidden)
    colour = colour * alpha[..., None] if kind == "assocalpha" else colour
    samples = np.dstack([colour, alpha]).astype("f4")
    tifffile.imwrite(name, samples, photometric="rgb", extrasamples=[kind])


def error(colour):
    return np.sqrt(np.mean((colour - TRUTH)[VISIBLE] ** 2))


@pytest.mark.parametrize("options", ["", "--tile 64"])
@pytest.mark.parametrize("kind", ["unassalpha", "assocalpha"])
def test_a_cut_out_is_sharpened_up_to_its_edge(cli, kind, options):
    alpha = VISIBLE * np.where(np.hypot(ROWS, COLUMNS) < 12, 1, 0.5)
    save("a.tif", 0, alpha, kind)
    assert cli(f"deblur a.tif -o b.tif --psf gaussian:1.2 -w 5e-4 -q {options}")[::2] == (0, [])
    result = tifffile.imread("b.tif")
    colour = result[..., :3] / (alpha.clip(0.5)[..., None] if kind == "assocalpha" else 1)
    assert error(colour) < 0.6 * error(BLURRED) and not result[~VISIBLE].any()


@pytest.mark.parametrize("call", ["denoise", "denoise --tile 64", "zoom --factor 2", "decompose"])
def test_hidden_colours_have_no_effect_and_stay(cli, call):
    results = []
    for hidden in (0, 1):
        save("a.tif", hidden)
        assert cli(f"{call} a.tif -o b.tif --force --tol 0 --max-iter 5").status == 0
        results.append(tifffile.imread("b.tif"))
        assert "zoom" in call or (results[-1][~VISIBLE, :3] == hidden).all()
    shown = results[0][..., 3] > 0
    np.testing.assert_allclose(results[0][shown], results[1][shown], atol=1e-6)


def test_a_wide_void_takes_few_steps_and_gives_what_a_free_one_gives(cli):
    save("a.tif", 0)
    steps = json.loads(cli("denoise a.tif -o b.tif -w 0.01 --json").out)["iterations"]
    data = io.read("a.tif").data
    free, info = torchtv.denoise(data, 0.01, confidence=1.0 * VISIBLE, return_info=True)
    assert steps < int(info.iterations) / 2
    assert (io.read("b.tif").data - free)[:, VISIBLE].square().mean().sqrt() < 1e-3


def test_an_alpha_channel_of_zeros_is_unused(cli):
    save("a.tif", BLURRED, 0 * VISIBLE)
    assert cli("denoise a.tif -o b.tif -w 0.05")[::2] == (0, [])
    expected = torchtv.denoise(io.read("a.tif").data, 0.05)
    np.testing.assert_allclose(io.read("b.tif").data, expected, atol=1e-6)
