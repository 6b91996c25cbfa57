import pytest
import torch
from torch import nn

import unrolled
from torchtv import models, psf
from torchtv.operators import Blur, CartesianFourier, Linear, Mask, Radon
from unrolled.degradations import Measured, SelfSupervised
from unrolled.training.examples import seeded, stacks
from unrolled.training.scoring import batch_loss, log_error

SIZE = (16, 16)
LINES = torch.arange(16) % 4 != 1
COILS = CartesianFourier(LINES, torch.linspace(0, 2, 512).view(2, *SIZE).mul(1j).exp() / 2**0.5)
VIEWS = Radon(torch.arange(10) * 0.3, SIZE)
RAMP = torch.linspace(0.05, 1, 128).expand(1, 128, 128)


def photons(scene):
    return torch.poisson(scene * 50) / 50


def smeared(scene):
    return scene + Blur(torch.tensor([[0.2, 1.0, 0.2]]), "reflect")(0.05 * torch.randn(scene.shape))


@pytest.mark.parametrize("noise", [photons, smeared])
def test_the_noises_of_input_and_target_are_uncorrelated(noise):
    """Then, and only then, the loss is that against the truth, plus a constant."""
    noisy = noise(RAMP)
    examples = unrolled.Examples([noisy], torch.clone, SelfSupervised())
    (given,), _, target, _ = stacks([examples[0, place] for place in range(16)])[0]
    for half in (slice(1, 64), slice(64, 127)):
        variance = (noisy - RAMP)[..., half].var()
        for shift in (0, 1):
            product = (given - RAMP) * (target - RAMP).roll(shift, -1)
            assert product[..., half].mean().abs() < 0.12 * variance


def test_frames_of_one_scene_are_paired_and_no_others(camera):
    scene = camera[0]
    still = [scene + 0.05 * torch.randn(scene.shape) for _ in range(3)]
    moved = scene.roll(1, -1) + 0.05 * torch.randn(scene.shape)
    found = SelfSupervised().measure([*still, moved, moved], torch.clone)
    assert [len(own.frames) for own in found] == [3, 1, 1]
    for images, repeated in ((still, None), ([torch.stack(still)], True)):
        (given,), _, target, _ = unrolled.Examples(images, torch.clone, SelfSupervised(repeated))[
            0, 0
        ]
        assert any(torch.equal(given, frame) for frame in still)
        torch.testing.assert_close(given + 2 * target, sum(still))


class Level(nn.Module):
    def __init__(self):
        super().__init__()
        self.level = nn.Parameter(torch.tensor(0.0))

    def forward(self, image):
        return self.level.expand(image.shape)


def test_a_run_stops_when_validation_falls_and_keeps_its_best_weights():
    """The held-out strip is at 0.5 and the rest at 1, so the score peaks on the way."""
    scene = torch.ones(1, 64, 24).index_fill(1, torch.arange(56, 64), 0.5)
    frames = scene + 0.01 * torch.randn(2, *scene.shape)
    examples, net = unrolled.Examples([frames], unrolled.patches(8), SelfSupervised(True)), Level()
    history = unrolled.train(net, examples, steps=500, batch_size=1, every=3, learning_rate=0.05)
    assert len(history.losses) == history.best_step + 5 * 3 < 100
    assert net.level.item() == pytest.approx(0.5, abs=0.08)


def scans(operator, count, dtype=torch.float):
    return [(operator(torch.rand(1, *SIZE, dtype=dtype)), operator) for _ in range(count)]


def test_whole_lines_and_views_are_hidden_but_never_the_centre_of_k_space():
    lines = unrolled.Measurements(scans(COILS, 1, torch.cfloat), sigma=0.01)
    hidden = torch.stack([lines[0, place].keywords["hidden"] for place in range(60)])
    assert hidden.shape[1:] == (1, 1, 16)
    assert hidden.any(0).flatten().tolist() == (LINES & (torch.arange(16) != 8)).tolist()
    for operator, shape in ((VIEWS, (1, 10, 1)), (Mask(torch.rand(SIZE) < 0.7), (1, *SIZE))):
        examples = unrolled.Measurements(scans(operator, 1), sigma=0.01)
        assert examples[0, 0].keywords["hidden"].shape == shape


@pytest.mark.parametrize("operator", [COILS, VIEWS])
def test_the_net_never_sees_what_it_must_predict_and_the_truth_has_no_loss(operator):
    image = torch.rand(1, 1, *SIZE)
    examples = unrolled.Measurements([(operator(image), operator)], sigma=0.01, equivariance=0)
    (batch,) = stacks([examples[0, place] for place in range(2)])

    def oracle(example):
        data, seen_by = example.inputs
        assert not (data * batch.keywords["hidden"]).any()
        torch.testing.assert_close(seen_by(image.expand(2, -1, -1, -1)), data)
        return image.expand(2, -1, -1, -1)

    ((result, target, _),) = examples.pairs(oracle, batch)
    torch.testing.assert_close(result, target)
    assert target.abs().square().mean() > 1e-3


def test_equivariance_asks_for_the_nets_own_image_turned():
    everything, disc = Mask(torch.ones(())), psf.gaussian(2.0, 15)[None, None]
    examples = unrolled.Measurements([(disc, everything)], sigma=0.0)
    bar = torch.zeros_like(disc).index_fill(2, torch.tensor(7), 1)
    for image, is_round in ((disc, True), (bar, False)):
        answers = iter([image, image])
        result, target, _ = examples.pairs(lambda _, a=answers: next(a), *stacks([examples[0, 0]]))[
            1
        ]
        assert ((result - target).abs().max() < 0.2) == is_round


def test_an_operator_for_single_images_is_never_given_a_batch():
    matrix = torch.randn(30, 36)
    operator = Linear(lambda u: matrix @ u.flatten(), lambda y: (matrix.T @ y).view(6, 6))
    examples = unrolled.Measurements([(operator(torch.rand(6, 6)), operator)], sigma=0.1)
    net, batch = (
        unrolled.Unrolled(models.restoring, 1, weight=0.1),
        [examples[0, k] for k in (0, 1)],
    )
    assert batch_loss(net, net, examples, stacks(batch), log_error).isfinite()


def test_of_one_scan_training_never_sees_the_samples_that_validate():
    training, validation = unrolled.Measurements(scans(VIEWS, 1), sigma=0.01).with_held_out()
    reserved = validation[0, 0].keywords["hidden"]
    for place in range(20):
        shown, hidden, _ = training[0, place].keywords.values()
        assert reserved.any() and not (reserved & (shown | hidden)).any()


def test_the_noise_of_a_scan_is_estimated(camera):
    blur = Blur(psf.gaussian(1.0), "reflect")
    data = blur(camera[0, :, :20, :20]) + 0.03 * torch.randn(1, 20, 20)
    assert unrolled.Measurements([(data, blur)])[0, 0].sigma == pytest.approx(0.03, rel=0.25)


def measured():
    images = [torch.rand(1, *SIZE, dtype=torch.cfloat)]
    examples = unrolled.Examples(images, unrolled.patches(16), Measured(COILS, (0.01, 0.02)))
    return unrolled.untrained("restore", width=3, steps=1), examples


def split():
    examples = unrolled.Measurements(scans(VIEWS, 2), sigma=0.1, equivariance=0.5)
    return unrolled.Unrolled(models.restoring, 1, weight=0.1), examples


def recorrupted():
    examples = unrolled.Examples(
        [photons(RAMP[:, :32, :32])], unrolled.patches(8), SelfSupervised()
    )
    return unrolled.untrained("denoise", width=3, steps=1), examples


@pytest.mark.parametrize("kind", [measured, split, recorrupted])
def test_an_interrupted_run_resumes_to_the_same_weights(kind, tmp_path):
    def run(checkpoint, fatal_step=None):
        calls = []

        def loss(result, target):
            calls.append(None)
            if len(calls) == fatal_step:
                raise KeyboardInterrupt
            return (result - target).abs().mean()

        with seeded(0):
            net, examples = kind()
        history = unrolled.train(
            net, examples, steps=4, batch_size=1, every=2, checkpoint=checkpoint, loss=loss
        )
        return net.state_dict(), history, len(calls)

    expected, whole, count = run(None)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "run", fatal_step=count)
    weights, resumed, left = run(tmp_path / "run")
    assert left == count / 2
    assert (resumed.losses, resumed.validation) == (whole.losses, whole.validation)
    torch.testing.assert_close(weights, expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: unrolled.Measurements([]), "one .* pair or more"),
        (
            lambda: unrolled.Measurements([(torch.zeros(10, 16), VIEWS)], sigma=1),
            "scan 0 is all zero",
        ),
        (lambda: unrolled.Measurements([(torch.full((10, 16), torch.nan), VIEWS)]), "scan 0"),
        (lambda: unrolled.Measurements(scans(VIEWS, 1), sigma=[1, 2]), "one for each scan"),
        (lambda: unrolled.Measurements(scans(VIEWS, 1), axis=1), "counts from the end"),
        (lambda: SelfSupervised().measure([torch.ones(1, 20, 20)], torch.clone), "no noise"),
        (lambda: SelfSupervised(True).measure([RAMP[None]], torch.clone), "two frames or more"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
