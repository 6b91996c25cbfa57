import pytest
import torch
from torch import nn

import torchtv
import unrolled
from torchtv import models, psf
from torchtv.operators import Blur, CartesianFourier, Linear, Radon
from unrolled.degradations import Measured
from unrolled.training.examples import stacks

SIZE = (11, 10)
LINES = torch.arange(10) % 3 != 1
MAPS = torch.linspace(0, 2, 220).view(2, *SIZE).mul(1j).exp() / 2**0.5
CASES = {
    "coils": (CartesianFourier(LINES, MAPS), torch.cfloat, (1, *SIZE), {}),
    "views": (Radon(torch.arange(5) * 0.6, SIZE), torch.float, (2, *SIZE), {}),
    "bands": (Blur(psf.gaussian(0.7, 3)), torch.float, (4, *SIZE), {"channels": 4}),
    "volume": (Blur(torch.ones(3, 3, 3) / 27, ndim=3), torch.float, (1, 3, *SIZE), {"ndim": 3}),
}


def small(**options):
    """A net whose filters matter, as a trained one's do."""
    net = unrolled.untrained("restore", width=4, steps=2, **options)
    for stage in net.priors["general"].stages:
        stage.synthesis.filters.data *= 10
    return net


@pytest.mark.parametrize("name", CASES)
def test_a_net_is_alike_in_any_batch_and_units_and_after_saving(name, tmp_path):
    operator, dtype, shape, options = CASES[name]
    net, data = small(**options), operator(torch.rand(2, *shape, dtype=dtype))
    result = net(data, operator, sigma=[0.02, 0.05])
    assert result.shape == (2, *shape) and result.dtype == dtype
    unrolled.save(net, tmp_path / "net")
    alone = unrolled.load(tmp_path / "net")(1e3 * data[1].numpy(), operator, sigma=50.0)
    assert abs(alone / 1e3 - result[1].detach().numpy()).max() < 1e-4


def test_a_turn_of_the_phase_turns_the_priors_result():
    prior, turn = small().priors["general"], 0.6 + 0.8j
    image, levels = torch.rand(1, 1, *SIZE, dtype=torch.cfloat), torch.full((3, 1, 1, 1, 1), 0.1)
    first, second = (prior(x, *levels, lambda z, _: 0.9 * z) for x in (image, turn * image))
    torch.testing.assert_close(turn * first, second)


def test_gradients_are_those_of_finite_differences():
    net, image = small().double(), torch.rand(1, 1, *SIZE, dtype=torch.cdouble)
    data = CASES["coils"][0](image)
    weights = net.priors["general"].log_stiffness

    def loss():
        return (net(data, CASES["coils"][0], sigma=0.02) - image).abs().square().sum()

    (slope,) = torch.autograd.grad(loss(), weights)
    values = []
    for step in (1e-6, -2e-6):
        weights.data += step
        values.append(loss().item())
    assert float(slope.sum()) == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-4)


def test_training_raises_the_score_of_unseen_scans(camera):
    scanner = CartesianFourier(torch.arange(16) % 4 != 1)
    making = [(0.6 + 0.8j) * camera[0]], unrolled.patches(16), Measured(scanner, (0.05, 0.05))
    test = stacks([unrolled.Examples(*making, seed=1)[0, place] for place in range(16)])[0]
    net = unrolled.untrained("restore", width=8, steps=1)

    def score():
        return torchtv.metrics.psnr(net(*test.inputs, sigma=test.sigma), test.target).mean()

    before = score()
    unrolled.train(net, unrolled.Examples(*making), steps=25, batch_size=4, filter_rate=0.05)
    assert score() > before + 0.5


def test_train_takes_complex_targets():
    fourier = Linear(
        lambda u: torch.fft.fft2(u, norm="ortho"), lambda v: torch.fft.ifft2(v, norm="ortho")
    )

    def scan(patch, generator):
        image = patch * (0.6 + 0.8j)
        return unrolled.Example((fourier(image),), torch.tensor(0.01), image, {})

    examples = unrolled.Examples([torch.rand(1, 32, 32)], unrolled.patches(16), scan, seed=0)
    net = unrolled.Unrolled(models.restoring, 2, weight=1e-4, operator=fourier)
    assert unrolled.train(net, examples, steps=2, batch_size=2).losses[0] < -8


def test_each_example_may_have_its_own_operator_and_the_loss_is_their_mean():
    def scanner(patch):
        return Radon(torch.rand(int(torch.randint(2, 5, ()))), patch.shape[-2:])

    measure = Measured(scanner, (0.1, 0.1))
    examples = unrolled.Examples([torch.rand(1, 8, 8)], torch.clone, measure)
    net, own = unrolled.Unrolled(models.restoring, 2, weight=0.1), [examples[0, k] for k in (0, 1)]
    errors = [(net(e.inputs[0][None], e.inputs[1]) - e.target).abs().mean().item() for e in own]
    history = unrolled.train(net, examples, steps=1, batch_size=2, loss=nn.functional.l1_loss)
    assert history.losses[0] == pytest.approx(sum(errors) / 2, rel=1e-5)
    with pytest.raises(ValueError, match="one real number"):
        unrolled.train(net, examples, steps=1, batch_size=1, loss=torch.sub)


def test_photon_counts_have_the_variance_of_their_gain():
    blur = CASES["volume"][0]
    measure, bright = Measured(blur, gain=(0.05, 0.05)), torch.full((1, 9, 30, 30), 2.0)
    (data, _), sigma, _, keywords = unrolled.Examples(
        [bright], unrolled.patches((8, 24, 24)), measure
    )[0, 0]
    assert data.shape == (1, 8, 24, 24) and data.var() == pytest.approx(0.1, rel=0.1)
    net = small(ndim=3)
    told = net(data, blur, sigma=sigma, **keywords)
    torch.testing.assert_close(net(data, blur, gain=0.05, **keywords), told, atol=0.01, rtol=0)


def test_a_volume_is_denoised_in_tiles_as_it_is_whole():
    net, volume = unrolled.untrained("denoise", width=4, steps=1, ndim=3), torch.rand(3, 8, 72)
    tiled = net(volume, sigma=0.05, tile=torchtv.Tiles(32, overlap=16))
    torch.testing.assert_close(tiled, net(volume, sigma=0.05), atol=2e-3, rtol=0)


def test_a_deepinv_physics_serves_as_the_operator_and_its_trainer_trains():
    deepinv = pytest.importorskip("deepinv")
    noise = deepinv.physics.GaussianNoise(0.02)
    physics = deepinv.physics.Inpainting((1, 16, 16), mask=0.7, noise_model=noise)
    images = torch.rand(2, 1, 16, 16)
    data, solver = physics(images), unrolled.Unrolled(models.restoring, 3, weight=0.01)
    expected = torchtv.restore(data, physics, 0.01, tol=0, max_iter=3)
    torch.testing.assert_close(solver(data, physics), expected)
    held = unrolled.Unrolled(models.restoring, 3, weight=0.01, operator=physics)
    torch.testing.assert_close(held(data), expected)
    for net in (solver, small()):
        before = nn.utils.parameters_to_vector(net.parameters()).clone()
        loader = torch.utils.data.DataLoader(list(images), 2)
        quiet = {"save_path": None, "verbose": False, "show_progress_bar": False, "device": "cpu"}
        optimiser = torch.optim.Adam(net.parameters())
        deepinv.Trainer(
            net, physics, optimiser, loader, epochs=1, online_measurements=True, **quiet
        ).train()
        assert not torch.equal(nn.utils.parameters_to_vector(net.parameters()), before)


class Shrink(nn.Module):
    def __init__(self):
        super().__init__()
        self.factor, self.calls = nn.Parameter(torch.tensor(0.9)), 0

    def forward(self, x, sigma):
        self.calls += 1
        return self.factor * x


def test_each_step_has_its_own_regulariser():
    image, priors = torch.rand(1, 1, 8, 8), [Shrink() for _ in range(3)]
    each = [torchtv.Denoiser(prior) for prior in priors]
    net = unrolled.Unrolled(models.denoising, 3, weight=0.01, regularizer=each, shared=True)
    net(image).sum().backward()
    assert [prior.calls for prior in priors] == [1, 1, 1]
    assert {prior.factor for prior in priors} <= set(net.parameters()) and priors[0].factor.grad
    with pytest.raises(ValueError, match="one for each of 2 steps"):
        unrolled.Unrolled(models.denoising, 2, weight=0.01, regularizer=each)
    with pytest.raises(ValueError, match="other variables"):
        unrolled.Unrolled(models.denoising, 2, weight=0.01, regularizer=["tv", "tgv"])(image)


@pytest.mark.parametrize("name", ["coils", "views", "bands"])
def test_a_weight_map_is_predicted_from_a_picture(name):
    operator, dtype, shape, _ = CASES[name]
    data, seen = operator(torch.rand(1, *shape, dtype=dtype)), []
    predictor = nn.Sequential(nn.Conv2d(shape[0], 1, 1), nn.Softplus())
    predictor.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs))
    unrolled.Unrolled(models.restoring, 2, weight=predictor)(data, operator)
    assert seen[0].shape == (1, *shape) and (seen[0] is data) == (name == "bands")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: unrolled.untrained("demosaic", ndim=3), "ndim must be"),
        (lambda: small(channels=2)(torch.rand(3, 8, 8), CASES["bands"][0], sigma=1), "2 channels"),
        (lambda: small()(torch.rand(3, 8, 8), CASES["bands"][0], ndim=3), "made with ndim=2"),
        (lambda: Measured(CASES["bands"][0]), "give sigma"),
        (lambda: Measured(CASES["bands"][0], 0.1), "sigma must be a range"),
        (lambda: Measured(CASES["coils"][0], gain=(1, 1))(torch.ones(1, *SIZE), None), "complex"),
        (lambda: unrolled.patches((4, 8, 8))(torch.rand(1, 8, 8)), "need volumes"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
