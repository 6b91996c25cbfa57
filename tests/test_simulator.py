import numpy as np
import pytest
import torch
from skimage import data

from simulator import cases, instruments, noises, scenes
from torchtv.operators import Blur

SCENES = scenes.Scenes([data.astronaut()])


@pytest.mark.parametrize("kind", scenes.KINDS)
def test_every_scene_has_structure_and_follows_its_seed(kind):
    first, again, other = (
        SCENES.draw(np.random.default_rng(s), kind, (48, 40), 3) for s in (0, 0, 1)
    )
    assert first.shape == (3, 48, 40) and np.isfinite(first).all() and first.std() > 0.005
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("kind", sorted(noises.KINDS.keys() - {"none", "defects"}))
def test_noise_has_no_bias_and_leaves_torchs_seed_alone(kind):
    clean, state = np.full((1, 64, 64), 0.5, "f4"), torch.get_rng_state()
    pairs = [noises.noisy(np.random.default_rng(seed), kind, clean, 0.1) for seed in range(3)]
    errors = np.stack([image - truth for image, truth in pairs])
    assert abs(errors.mean()) < 0.5 * errors.std()
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("periodic", [False, True])
def test_the_lens_blurs_as_deblur_assumes(periodic):
    rng = np.random.default_rng(4)
    while not (lens := instruments.lens(rng, periodic=periodic)).is_exact:
        pass
    scene = rng.random((1, 64, 64), "f4")
    expected = Blur(lens.arguments[0], "periodic" if periodic else "valid")(cases.batch(scene))
    np.testing.assert_allclose(lens.measure(scene), expected[0], atol=1e-5)
