"""What holds for every task, since all take one path."""

import inspect
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchtv
from tests.short import cut_short
from tests.tasks.calls import KINDS, PSF, call, picture, scene
from torchtv.operators import Blur
from torchtv.weights.auto import chosen, search, window

ON_BATCHES = [
    "denoise",
    "deblur",
    "inpaint",
    "demosaic",
    "zoom",
    "resample",
    "restore",
    "decompose",
]
TASKS = [*ON_BATCHES, "dejpeg"]
STEPS = {"tol": 0, "max_iter": 8}  # settings show in a few steps, and no stopping rule blurs them


def assert_alike(result, expected, share=1e-3):
    assert result.shape == expected.shape
    assert torchtv.metrics.rmse(result, expected) <= share * (expected.max() - expected.min())


@pytest.fixture
def short_searches(monkeypatch):
    cut_short(monkeypatch, 2 * STEPS["max_iter"])
    monkeypatch.setattr(search, "MOST_ROUNDS", 3)


@pytest.mark.usefixtures("short_searches")
@pytest.mark.parametrize("name", ON_BATCHES)
@settings(max_examples=2)
@given(st.permutations(KINDS), st.sampled_from([3, 1]), st.booleans(), st.integers(0, 99))
def test_a_batch_of_unlike_images_is_the_single_calls(name, kinds, channels, photons, seed):
    images = torch.stack([scene(kind, 12, channels, seed) for kind in kinds[:3]])
    noise = {"noise": "poisson"} if photons and name != "decompose" else {}
    for own, image in zip(picture(call(name, images)(**noise, **STEPS)), images, strict=True):
        assert_alike(own, picture(call(name, image[None])(**noise, **STEPS))[0])


@pytest.mark.parametrize(
    ("name", "kinds", "channels", "keywords"),
    [
        ("denoise", ("unequal", "blocks", "blocks"), 3, {}),
        ("deblur", ("offset", "stars", "blocks"), 1, {"noise": "poisson"}),
        ("deblur", ("stars", "blocks"), 1, {}),
        ("inpaint", ("ramp", "blocks"), 1, {}),
    ],
)
def test_no_image_has_a_say_in_anothers_regulariser_offset_or_bound(
    name, kinds, channels, keywords
):
    images = torch.stack([scene(kind, 48, channels, seed) for seed, kind in enumerate(kinds)])
    task = call(name, images)
    together, info = task(return_info=True, **keywords)
    repeated = task(**keywords | info.settings)
    carried = task(**keywords | info.settings | {"weight": info.rule})
    for index, image in enumerate(images):
        alone = call(name, image[None])(**keywords)[0]
        for result in (together, repeated, carried):
            assert_alike(result[index], alone)


@pytest.mark.parametrize("name", TASKS)
@settings(max_examples=2)
@given(st.sampled_from(KINDS), st.sampled_from([3, 1]), st.integers(0, 99))
def test_defaults_that_are_spelled_out_change_nothing(name, kind, channels, seed):
    task = call(name, scene(kind, 12, channels, seed)[None])
    parameters = inspect.signature(task.func).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    equal_but_not_the_same = pickle.loads(pickle.dumps(defaults))
    spelled = {k: v for k, v in equal_but_not_the_same.items() if k not in task.keywords}
    assert torch.equal(picture(task(**spelled)), picture(task()))


def test_a_large_photograph_is_known_by_its_keywords_values_and_warns_of_its_few_steps(monkeypatch):
    monkeypatch.setattr("torchtv.large.layout._LARGE", 1000)
    photo = Blur(torchtv.psf.disk(2.0), "reflect")(scene("blocks", 48, 1, 0))
    spelled = pickle.loads(pickle.dumps({"noise": "gaussian", "tol": 1e-3}))
    with pytest.warns(torchtv.ConvergenceWarning, match="18 steps"):
        plain, info = torchtv.deblur(photo, "disk", return_info=True)
        assert torch.equal(torchtv.deblur(photo, "disk", **spelled), plain)
    assert not info.converged and any("18 steps" in message for message in info.warnings)
    assert_alike(torchtv.deblur(photo, **info.settings), plain)


def test_naming_a_solver_keeps_the_bending_of_a_filled_hole():
    rows, columns = torchtv.simulate.grid((32, 32)).unbind(-1)
    hill = torch.sin(rows / 9) * torch.cos(columns / 7)
    task = call("inpaint", hill[None, None])
    named, info = task(solver="admm", return_info=True)
    assert info.settings == task(return_info=True)[1].settings
    assert (named - hill).norm() < 0.3 * (task(regularizer="tv") - hill).norm()


@pytest.mark.usefixtures("short_searches")
@pytest.mark.parametrize("name", [name for name in TASKS if name != "decompose"])
def test_strength_is_a_factor_on_the_automatic_weight(name):
    task = call(name, scene("blocks", 16, 1, 0)[None])
    keywords = STEPS | ({"sigma": 0.05} if name in ("inpaint", "demosaic") else {})
    info = task(return_info=True, **keywords)[1]
    result, stronger = task(strength=3, return_info=True, **keywords)
    torch.testing.assert_close(stronger.weight, 3 * info.weight)
    weight = info.weight if info.weight_map is None else info.weight_map
    assert_alike(result, task(**keywords | info.settings | {"weight": 3 * weight}))
    with pytest.raises(ValueError, match="strength"):
        task(weight=0.1, strength=3)


def test_strength_in_tiles_in_a_rule_and_in_a_decomposition():
    image = scene("blocks", 32, 1, 0)
    whole, info = torchtv.denoise(image, strength=2, return_info=True)
    assert_alike(torchtv.denoise(image, strength=2, tile=16), whole)
    assert_alike(torchtv.denoise(image, info.rule), whole)
    assert_alike(torchtv.denoise(image, info.rule, strength=0.5), torchtv.denoise(image))
    cartoon = torchtv.decompose(image, "l1", strength=2, **STEPS)[0]
    assert torch.equal(cartoon, torchtv.decompose(image, torchtv.L1(4.0), **STEPS)[0])


@pytest.mark.parametrize("strength", [0, -1, float("nan"), float("inf"), "2"])
def test_a_meaningless_strength_is_refused(strength):
    with pytest.raises(ValueError, match="strength"):
        torchtv.denoise(torch.rand(8, 8), strength=strength)


def test_a_strength_that_can_have_no_effect_says_so():
    with pytest.warns(torchtv.DataWarning, match="strength has no effect"):
        torchtv.demosaic(torch.rand(8, 8), "RGGB", strength=2)


@pytest.mark.parametrize("name", TASKS)
def test_the_solver_starts_at_init_and_ends_where_it_would_have(name):
    task = call(name, scene("blocks", 12, 3, 0)[None])
    keywords = {"model": "osv"} if name == "decompose" else {"weight": 0.05}
    result = picture(task(tol=1e-4, **keywords))
    guess = 0.25 + 0.5 * torch.rand(result.shape)
    torch.testing.assert_close(picture(task(init=guess, tol=0, max_iter=0, **keywords)), guess)
    assert_alike(picture(task(init=0 * guess, tol=1e-4, **keywords)), result, 3e-3)
    with pytest.raises(ValueError, match="init"):
        task(init=torch.zeros(5, 7), **keywords)


def test_init_is_held_as_the_result_is():
    mosaic, guess = torch.rand(8, 40).numpy(), torch.randint(256, (8, 40, 3)).byte().numpy()
    for tile in (None, 16):
        start = torchtv.demosaic(mosaic, "RGGB", 0.1, init=guess, tile=tile, tol=0, max_iter=0)
        assert abs(start - guess / 255).max() < 1e-6


def test_info_lists_the_calls_warnings_whatever_the_filters_show():
    image = torch.rand(16, 16)
    assert torchtv.denoise(image, 0.1, return_info=True)[1].warnings == []
    image[3, 3] = torch.nan
    with pytest.warns((torchtv.DataWarning, torchtv.ConvergenceWarning)) as shown:
        info = torchtv.denoise(image, 0.3, max_iter=2, return_info=True)[1]
    assert info.warnings == [str(warning.message) for warning in shown] and len(shown) == 2


@pytest.mark.parametrize("name", TASKS)
def test_an_unconverged_result_warns(name):
    with pytest.warns(torchtv.ConvergenceWarning):
        info = call(name, scene("blocks", 12, 1, 0)[None])(max_iter=1, return_info=True)[1]
    assert not info.converged.any() and info.warnings


@pytest.mark.parametrize("weight", ["discrepancy", "local", "bregman", "dual-norm", "hierarchical"])
def test_an_unconverged_rule_warns(weight):
    with pytest.warns(torchtv.ConvergenceWarning):
        torchtv.deblur(scene("blocks", 12, 1, 0), PSF, weight, sigma=0.05, max_iter=1)


@pytest.mark.parametrize(
    ("name", "kernel"),
    [("disk:2", torchtv.psf.disk(2.0)), ("Motion:5,30", torchtv.psf.motion(5.0, 30.0))],
)
def test_a_psf_may_be_named(name, kernel):
    image = scene("blocks", 16, 1, 0)
    result, info = torchtv.deblur(image, name, 0.01, return_info=True)
    assert torch.equal(result, torchtv.deblur(image, kernel, 0.01)) and torch.equal(
        info.psf, kernel
    )


def test_a_microscope_is_named_for_an_array_with_its_spacing():
    volume, name = torch.rand(5, 8, 8), "widefield:na=1.4,wavelength=0.52"
    with pytest.raises(ValueError, match="does not state its spacing"):
        torchtv.deblur(volume, name, ndim=3)
    name += ",spacing=0.3/0.1/0.1"
    kernel = torchtv.deblur(volume, name, 0.01, ndim=3, return_info=True, **STEPS)[1].psf
    expected = torchtv.psf.widefield((5, 9, 9), (0.3, 0.1, 0.1), 1.4, 0.52)
    torch.testing.assert_close(kernel[0], expected)


def test_a_large_stack_that_stops_at_its_limit_of_steps_warns(monkeypatch):
    monkeypatch.setattr(window, "_LARGE_VOLUME", 0)
    monkeypatch.setattr(chosen, "_HALO_STEPS", 3)
    psf = torchtv.psf.widefield((7, 9, 9), (0.3, 0.13, 0.13), na=1.45, wavelength=0.461)
    stack = torch.poisson(2000 + 18000 * torch.rand(3, 4, 4).kron(torch.ones(2, 3, 3)))
    with pytest.warns(torchtv.ConvergenceWarning, match="max_iter=3"):
        info = torchtv.deblur(stack, psf, ndim=3, noise="poisson", return_info=True)[1]
    assert not info.converged and info.settings["max_iter"] == 3
