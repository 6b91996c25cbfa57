import warnings

import camera
import numpy as np
import PIL.Image
import pytest
import torch
from scipy import ndimage, optimize, signal
from skimage import data

import torchtv
from torchtv import plot, psf
from torchtv._base.networks import shipped
from torchtv.blind import candidates, taps
from torchtv.blind.critic import Critic, Witness
from torchtv.blind.lights import brightest_streak
from torchtv.blind.likelihood import Periodogram
from torchtv.blind.parametric import Candidate, fit_shapes
from torchtv.blind.regions import View
from torchtv.blind.trial import Eye
from torchtv.cli import exhibits, main
from torchtv.cli.psfs import load_psf
from torchtv.metrics import psnr
from torchtv.operators import Blur


@pytest.fixture(scope="module")
def portrait():
    return exhibits.photograph().mean(0)[20:212, 32:224]


def blurred(scene, kernel, sigma=0.004):
    return Blur(kernel, "reflect")(scene) + sigma * torch.randn_like(scene)


def likeness(found, true):
    """The greatest normalised correlation, over all shifts."""
    found, true = (ndimage.gaussian_filter(np.pad(k, 3), 0.5) for k in (found, true))
    return signal.correlate(found, true).max() / np.linalg.norm(found) / np.linalg.norm(true)


def hook():
    kernel = torch.zeros(13, 13)
    kernel[2:10, 3], kernel[9, 3:11], kernel[7:9, 10] = 1, 1, 2
    return kernel / kernel.sum()


@pytest.mark.parametrize(
    ("kernel", "kind"),
    [
        (hook(), "shake"),
        (psf.disk(4.3), "disk"),
        (psf.motion(11, 25), "motion"),
        (psf.gaussian(1.8), "gaussian"),
    ],
)
def test_each_kind_is_told_and_found(portrait, kernel, kind):
    photo = blurred(portrait, kernel)
    with warnings.catch_warnings(action="error"):
        sharp, info = torchtv.deblur(photo, return_info=True)
    assert info.psf_kind == [kind] and info.psf_confidence > 0.5
    assert likeness(info.psf, kernel) > 0.9
    assert (info.psf >= 0).all() and info.psf.sum() == pytest.approx(1, abs=1e-5)
    torch.testing.assert_close(torchtv.deblur(photo, **info.settings), sharp, atol=2e-3, rtol=0)
    if kind != "shake":  # whose centre is its own
        assert psnr(sharp, portrait) > psnr(torchtv.deblur(photo, kernel), portrait) - 0.7


@pytest.mark.parametrize("texture", [data.gravel, data.grass])
def test_a_shaken_texture_shows_its_kernel_and_its_noise(texture):
    kernel = camera.shake(19)
    photo = blurred(torch.tensor(texture()[:256, :256]) / 255, kernel, 0.005)
    spectrum = Periodogram(View.of(photo[None]))
    assert spectrum.fit([kernel, psf.gaussian(0.7), psf.gaussian(1.0)]).misfit.argmin() == 0
    assert spectrum.noise_level(kernel) * photo.std() == pytest.approx(0.005, rel=0.15)


def test_a_kernel_does_not_take_on_the_scenes_texture():
    kernel = camera.shake(11)
    photo = blurred(torch.tensor(data.gravel()[:256, :256]) / 255, kernel)
    assert likeness(torchtv.estimate_psf(photo), kernel) > 0.9


def test_edges_tell_a_kernel_from_its_half_turn(portrait):
    eye = shipped(Eye, torch.device("cpu"))
    witness = Witness(View.of(blurred(portrait, hook())[None]), (0.5, 0.5), eye)
    shakes = [Candidate("shake", kernel) for kernel in (hook(), hook().flip(0, 1))]
    rows = witness.evidence(fit_shapes(witness.spectrum, 20, []) + shakes)
    right, turned = shipped(Critic, rows.device)(rows).gain.mean(0)[-2:]
    assert right > turned + 3


def test_a_search_that_ends_back_to_front_is_turned_round(portrait, monkeypatch):
    search = candidates.fit_shake

    def misled(view, place, reach, style, start=None):
        return hook().flip(0, 1) if start is None else search(view, place, reach, style, start)

    monkeypatch.setattr(candidates, "fit_shake", misled)
    assert likeness(torchtv.estimate_psf(blurred(portrait, hook())), hook()) > 0.9


def test_a_kernel_that_stays_back_to_front_is_warned_of(portrait, monkeypatch):
    monkeypatch.setattr(candidates, "fit_shake", lambda *_: hook().flip(0, 1))
    with pytest.warns(torchtv.DataWarning, match="uncertain"):
        torchtv.estimate_psf(blurred(portrait, hook()), "shake")


def test_a_blur_that_is_seen_and_not_found_is_warned_of():
    kernel = camera.shake(11)
    photo = blurred(torch.tensor(data.brick()[:256, :256]) / 255, kernel)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = torchtv.estimate_psf(photo)
    assert likeness(found, kernel) > 0.85 or "uncertain" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::torchtv.DataWarning")
@pytest.mark.parametrize("frame", [np.s_[:, :], np.s_[50:250, 90:330]], ids=["whole", "cropped"])
def test_one_object_on_a_blank_wall_shows_its_streak(frame):
    # In this real photograph the clock is smeared over about 38 pixels, almost level.
    assert likeness(torchtv.estimate_psf(data.clock()[frame]), psf.motion(38, 3)) > 0.85


def test_a_sharp_picture_comes_back(portrait):
    sharp, info = torchtv.deblur(portrait, return_info=True)
    assert info.psf_kind == ["none"] and info.psf.tolist() == [[1]] and psnr(sharp, portrait) > 36


def test_a_blur_that_varies_is_warned_of(portrait):
    left, right = (blurred(portrait, psf.motion(13, angle)) for angle in (0, 90))
    with pytest.warns(torchtv.DataWarning, match="uncertain.*may vary"):
        torchtv.estimate_psf(torch.cat([left[:, :96], right[:, 96:]], 1))


def test_scale_container_colour_batches_and_gaps_do_not_matter(portrait):
    photo = blurred(portrait, psf.disk(3.0))
    found = torchtv.estimate_psf(photo, "disk")
    colour = 4000 * np.stack([photo] * 3, -1).astype(float)
    colour[40:44, 50:60] = np.nan
    other = torchtv.estimate_psf(colour, "disk")
    assert isinstance(other, np.ndarray) and likeness(other, found) > 0.999
    pair = torchtv.estimate_psf(
        torch.stack([photo, blurred(portrait, psf.disk(5.0))])[:, None], "disk"
    )
    assert pair.shape[:2] == (2, 1) and likeness(pair[1, 0], psf.disk(5.0)) > 0.99


def test_saturated_lights_do_not_mislead(portrait):
    scene = 0.7 * portrait
    scene[30::45, 30::45] = 60
    found = torchtv.estimate_psf(blurred(scene, hook()).clamp_max(1), "shake", size=21)
    assert max(found.shape) <= 21 and likeness(found, hook()) > 0.85


@pytest.mark.parametrize("tile", [None, 128])
def test_lamps_whose_whole_streak_is_clipped_stay_lit(portrait, tile):
    scene = 0.5 * portrait
    scene[30::45, 30::45] = 200
    photo = blurred(scene, psf.motion(9, 0)).clamp_max(1)
    result, info = torchtv.deblur(photo, "motion", tile=tile, return_info=True)
    lamps = torch.nn.functional.max_pool2d(result[None], 5, 1, 2)[0, 30::45, 30::45]
    assert lamps.min() > 0.9
    assert tile or psnr(torchtv.deblur(photo, **info.settings), result) > 50


def test_tiles_share_one_estimate(portrait):
    photo = blurred(portrait, psf.disk(2.5))
    whole = torchtv.deblur(photo, "disk")
    tiled, info = torchtv.deblur(photo, "disk", tile=128, return_info=True)
    assert info.psf_kind == ["disk"] and psnr(tiled, whole) > 50


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: torchtv.deblur(torch.rand(20, 90)), "too small.*give psf"),
        (lambda: torchtv.deblur(torch.rand(40, 40, 40), ndim=3), "ndim=2: give psf"),
        (lambda: torchtv.deblur(torch.rand(40, 40), "blurry"), "'shake'.*'blurry'"),
        (lambda: torchtv.estimate_psf(torch.rand(40, 40), size=31), "size must be at most 20"),
        (lambda: torchtv.estimate_psf(torch.full((40, 40), torch.nan)), "missing at every"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_blank_picture_has_no_blur():
    assert torchtv.estimate_psf(torch.zeros(40, 40)).tolist() == [[1]]


@pytest.mark.parametrize("side", [5, 31])  # by a matrix, and by FFTs
def test_the_kernel_step_is_non_negative_least_squares(side):
    scene, kernel = torch.randn(72, 72), torch.rand(side, side) * (torch.rand(side, side) < 0.3)
    photo = Blur(kernel)(scene) + 0.1 * torch.randn(72, 72)
    units = torch.eye(side**2).reshape(-1, side, side)
    matrix = Blur(units)(scene.expand(len(units), -1, -1)).flatten(1).T.double()
    root = torch.linalg.cholesky(matrix.T @ matrix)
    expected = optimize.nnls(root.T, root.inverse() @ matrix.T @ photo.flatten().double())[0]
    own, seen = torch.fft.rfft2(scene), torch.fft.rfft2(photo)
    found = taps.least_squares(own.abs() ** 2, own.conj() * seen, (72, 72), torch.ones(side, side))
    np.testing.assert_allclose(found.flatten(), expected / expected.sum(), atol=1e-4)


def test_jpeg_does_not_hide_the_noise_from_a_known_psf(tmp_path):
    scene, kernel = exhibits.photograph()[:, 20:180, 48:208], psf.disk(4.0)
    levels = (255 * blurred(scene, kernel, 0.02)).round().clamp(0, 255).byte()
    PIL.Image.fromarray(levels.movedim(0, 2).numpy()).save(tmp_path / "a.jpg", quality=92)
    photo = torchtv.io.read(tmp_path / "a.jpg").data
    best = max(psnr(torchtv.deblur(photo, kernel, w), scene) for w in (1e-3, 3e-3, 1e-2))
    assert psnr(torchtv.deblur(photo, kernel), scene) > best - 0.5


def test_the_command_saves_a_psf_that_it_reads_back(portrait, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    torchtv.io.write("photo.png", blurred(portrait, psf.motion(9, 60)).clamp(0, 1))
    assert (
        main(
            ["deblur", "photo.png", "-o", "a.png", "--save-psf", "psf.png", "--plot", "-w", "0.001"]
        )
        == 0
    )
    assert "psf motion, confidence in psf 0." in capsys.readouterr().out
    assert main(["deblur", "photo.png", "-o", "b.png", "--psf", "psf.png", "-w", "0.001"]) == 0
    first, second = (torchtv.io.read(name).data for name in ("a.png", "b.png"))
    assert psnr(first, second) > 55 and psnr(first[0], portrait) > 28
    assert (tmp_path / "a.plot.png").exists()
    assert main(["deblur", "photo.png", "-o", "c.png", "--save-psf", "psf.png"]) == 1
    assert not (tmp_path / "c.png").exists()


def test_a_sharp_wall_is_left_alone():
    wall = torch.tensor(data.brick()[:256, :256]) / 255
    with warnings.catch_warnings(action="ignore"):
        result, info = torchtv.deblur(wall, return_info=True)
    assert info.psf_kind == ["none"] and psnr(result, wall) > 36


def test_a_hopeless_shake_is_not_solved_for(portrait, monkeypatch):
    monkeypatch.setattr(
        candidates, "fit_shake", lambda *_: taps.normalised(torch.rand(21, 21) ** 9)
    )
    photo = blurred(portrait, psf.disk(4.0))
    with pytest.warns(torchtv.DataWarning, match="not deblurred.*such as disk:"):
        result, info = torchtv.deblur(photo, "shake", return_info=True)
    assert info.psf_kind == ["none"] and info.psf_confidence < 0.2 and psnr(result, photo) > 40
    torch.testing.assert_close(torchtv.deblur(photo, **info.settings), result, atol=2e-3, rtol=0)


def test_the_plot_names_each_runner_up_by_the_psf_that_gives_it(portrait):
    photo = blurred(portrait, psf.disk(3.0))[:96, :96]
    sharp, info = torchtv.deblur(photo, "disk", return_info=True)
    titles = [axes.get_title() for axes in plot.comparison(photo, sharp, info).axes]
    names = [title.split()[1] for title in titles if title.startswith("--psf")]
    assert sorted(name.partition(":")[0] for name in names) == ["gaussian", "motion"]
    for name, (_, kernel, _) in zip(names, info.psf_runners_up[0], strict=True):
        torch.testing.assert_close(load_psf(name), kernel)


def test_a_light_draws_the_kernel(portrait):
    scene = 0.3 * portrait
    scene[40, 150] = 20
    view = View.of(blurred(scene, hook()).clamp_max(1)[None])
    (streak,) = brightest_streak(view, Periodogram(view), 12)
    assert likeness(streak, hook()) > 0.95


@pytest.mark.parametrize(
    ("name", "kernel"), [("motion", psf.motion(31, 93)), ("defocus", psf.disk(9.5))]
)
def test_pages_under_a_cameras_coarse_noise(shared_data, name, kernel):
    photo = torchtv.io.read(shared_data / "blurred" / f"text_{name}.jpg").data
    assert likeness(torchtv.estimate_psf(photo), kernel) > 0.95  # by trial, they are legible


def test_a_shaken_photograph(shared_data):
    photo = torchtv.io.read(shared_data / "camera-shake" / "im2_kernel4_img.png").data
    measured = np.load(shared_data / "kernels" / "levin4.npy")
    assert likeness(torchtv.estimate_psf(photo), measured) > 0.85


@pytest.mark.filterwarnings("ignore::torchtv.DataWarning")
def test_striped_cloth_is_not_taken_for_a_shake(shared_data):
    sharp = torchtv.io.read(shared_data / "set12" / "09.png").data
    assert torchtv.estimate_psf(sharp).shape == (1, 1)


def test_a_defocused_page(shared_data):
    photo = torchtv.io.read(shared_data / "blurred" / "BlurExample1.jpg").data
    assert likeness(torchtv.estimate_psf(photo), psf.disk(27.0)) > 0.95  # by trial, it is legible
