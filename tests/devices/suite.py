"""Every public call on each device, against the CPU. test_devices.py runs this in its own process.

The stand-in passes for MPS, which refuses all that CUDA does. Real GPUs join where there are any.
"""

import contextlib
import io

import numpy as np
import PIL.Image
import pytest
import torch

import torchtv
import unrolled
from tests.devices import stand_in
from tests.short import cut_short
from torchtv import operators, psf, simulate
from torchtv.cli import exhibits, main
from torchtv.tasks.irregular import act
from torchtv.weights.auto import search
from unrolled.degradations import Noisy
from unrolled.training.examples import stacks
from unrolled.training.scoring import batch_loss, log_error

REAL = ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()
PHOTO = exhibits.photograph()
SIDE = (36, 40)
PSF = psf.gaussian(1.0).double().numpy()  # NumPy's default type, as users pass it
POSITIONS = (simulate.grid(SIDE) + simulate.vibration(SIDE)).double().numpy()
HOLE = np.pad(np.ones((6, 6)), ((15, 15), (17, 17)))


def noisy(scene, sigma=0.03):
    return scene + sigma * torch.randn(scene.shape, generator=torch.Generator().manual_seed(0))


COLOUR = noisy(PHOTO[:, 90:126, 100:140]).clamp(0.01, 1)
GREY = COLOUR[0]
BLURRED = noisy(operators.Blur(psf.gaussian(1.0), "reflect")(PHOTO[0, 90:126, 100:140]), 0.01)
WIDE = noisy(PHOTO[0, :131, :197]).clamp_min(0)
DEFOCUSED = noisy(operators.Blur(psf.disk(3.0), "reflect")(PHOTO[0, 60:156, 80:176]), 0.005)
OMEGA = torch.rand(2, 900, generator=torch.Generator().manual_seed(0)).double() * 6 - 3
SCANNER = operators.NUFFT(OMEGA, (20, 20))
KSPACE = SCANNER(GREY[None, None, :20, :20])
_HOLED = torch.arange(400).reshape(20, 20) % 17 > 0
COILS = operators.CartesianFourier(_HOLED)(
    GREY[:20, :20] * (1 + torch.linspace(0, 1j, 20)).pow(torch.tensor([1, -2])[:, None, None])
)
ANGLES = np.arange(12) * np.pi / 12
SINOGRAM = noisy(operators.Radon(ANGLES, (12, 12), 20)(GREY[:12, :12])) + GREY[0, :20] / 5


def jpeg():
    picture = PIL.Image.fromarray((255 * COLOUR).byte().movedim(0, 2).numpy())
    picture.save(file := io.BytesIO(), "JPEG", quality=20)
    return file.getvalue()


def gradient(task, data, **keywords):
    weight = data.new_tensor(0.01).requires_grad_()
    data = data.clone().requires_grad_()
    by_data, by_weight = torch.autograd.grad(
        task(data, weight=weight, **keywords).square().mean(), (data, weight)
    )
    return by_data * data.numel() / 20 + by_weight


def trained(data):
    torch.manual_seed(0)
    network = unrolled.Unrolled(torchtv.models.denoising, steps=2, weight=0.05).to(data.device)
    examples = unrolled.Examples(
        [GREY[None]], unrolled.patches(16), Noisy(sigma=(0.05, 0.1)), seed=0
    )
    unrolled.train(network, examples, steps=2, batch_size=2)
    return network(data[None, None])


def split_loss(data):
    torch.manual_seed(0)
    network = unrolled.untrained("restore", width=3, steps=1).to(data.device)
    scans = unrolled.Measurements([(data, operators.CartesianFourier(_HOLED))], sigma=0.02)
    return batch_loss(network, network, scans, stacks([scans[0, 0]]), log_error)


CALLS = {
    "denoise": (COLOUR, torchtv.denoise),
    "sigma": (GREY, lambda y: torchtv.denoise(y, sigma=np.float64(0.03))),
    "tgv": (GREY, lambda y: torchtv.denoise(y, 0.03, regularizer="tgv", tol=0, max_iter=9)),
    "poisson": (WIDE, lambda y: torchtv.denoise(y, 0.05, noise="poisson")),
    "auto poisson": (GREY, lambda y: torchtv.denoise(y, noise="poisson")),
    "impulse": (GREY, lambda y: torchtv.denoise(y, noise="impulse")),
    "volume": (
        WIDE[:130, :8, None] + WIDE[0, :8],
        lambda y: torchtv.denoise(y, 0.3, ndim=3, noise="laplace"),
    ),
    "nuclear": (
        GREY.reshape(3, 4, 12, 10),
        lambda y: torchtv.denoise(y, 0.02, ndim=3, regularizer="nuclear"),
    ),
    "signal": (GREY.flatten(), lambda y: torchtv.denoise(y, ndim=1)),
    "discrepancy": (
        GREY,
        lambda y: torchtv.denoise(y, "discrepancy", noise="poisson", tol=0, max_iter=9),
    ),
    "local": (GREY, lambda y: torchtv.denoise(y, "local", sigma=0.03, tol=0, max_iter=9)),
    "bregman": (GREY, lambda y: torchtv.denoise(y, "bregman")),
    "l1 ball": (GREY, lambda y: torchtv.denoise(y, radius=20, noise="laplace", tol=0, max_iter=9)),
    "deblur": (BLURRED, lambda y: torchtv.deblur(y, PSF)),
    "photons": (BLURRED.relu(), lambda y: torchtv.deblur(y, PSF, 0.01, noise="poisson")),
    "blind": (DEFOCUSED, torchtv.deblur),
    "inpaint": (GREY, lambda y: torchtv.inpaint(y, HOLE)),
    "demosaic": (operators.Mosaic("RGGB")(COLOUR), lambda y: torchtv.demosaic(y, "RGGB")),
    "restore": (KSPACE, lambda y: torchtv.restore(y, SCANNER)),
    "resample": (GREY, lambda y: torchtv.resample(y, POSITIONS, SIDE)),
    "zoom": (GREY[:16, :16], lambda y: torchtv.zoom(y, 2)),
    "combine": (
        torch.stack([WIDE[60 + k : 84 + k, 100:124] for k in range(4)]),
        lambda y: torchtv.combine(y, zoom=2, tol=0, max_iter=3),
    ),
    "bands": (
        noisy(GREY[:16, :16] * torch.arange(1.0, 6)[:, None, None]),
        lambda y: torchtv.denoise(y, sigma=0.03, tol=0, max_iter=3),
    ),
    "dejpeg": (GREY, lambda y: torchtv.dejpeg(jpeg(), device=y.device)),
    "decompose": (GREY, lambda y: torchtv.decompose(y)[0]),
    "stripes": (GREY + 0.1 * GREY[0], lambda y: torchtv.decompose(y, "stripes")[0]),
    "ct": (SINOGRAM, lambda y: torchtv.ct.reconstruct(y, ANGLES, tol=0, max_iter=5)),
    "fbp": (SINOGRAM, lambda y: torchtv.ct.fbp(y, ANGLES)),
    "jung": (BLURRED, lambda y: torchtv.decompose(y, psf=PSF, tol=0, max_iter=5)[0]),
    "act": (GREY, lambda y: act(y, POSITIONS, SIDE)),
    "tiles": (GREY, lambda y: torchtv.denoise(y, tile=24)),
    "tiles sent": (
        GREY,
        lambda y: torchtv.denoise(
            y.cpu().double(), 0.03, tile=torchtv.Tiles(24, device=y.device)
        ).to(y),
    ),
    "implicit": (GREY, lambda y: gradient(torchtv.denoise, y)),
    "checkpoint": (
        BLURRED,
        lambda y: gradient(torchtv.deblur, y, psf=PSF, tol=0, max_iter=5, gradient="checkpoint"),
    ),
    "levels": (
        GREY[None, None],
        lambda y: y + torchtv.noise.estimate_sigma(y) + torchtv.noise.estimate_gain(y),
    ),
    "moved operators": (
        COLOUR,
        lambda y: operators.Mosaic("xtrans").to(y.device)(
            operators.SpectralWindow(SIDE, 2).to(y.device)(y)
        ),
    ),
    "frames": (
        torch.stack([GREY, GREY.roll(1, 0)])[:, None],
        lambda y: torchtv.frames.to_samples(y)[1] / 10,
    ),
    "optics": (GREY, lambda y: psf.confocal((3, 5, 5), 0.1, 1.2 + 0 * y[0, 0])),
    "coil maps": (KSPACE.expand(1, 2, -1), lambda y: torchtv.mri.coil_maps(y, OMEGA, (20, 20))),
    "k-space": (COILS, lambda y: torchtv.mri.reconstruct(y, tol=0, max_iter=4)),
    "magnitudes": (GREY.abs(), lambda y: torchtv.denoise(y, 0.05, noise="rician")),
    "learned denoising": (COLOUR, lambda y: torchtv.denoise(y, regularizer="learned")),
    "learned deblurring": (
        BLURRED,
        lambda y: torchtv.deblur(y, PSF, 1e-3, regularizer="learned", tol=0, max_iter=5),
    ),
    "denoising network": (GREY, lambda y: unrolled.pretrained("denoise").to(y.device)(y)),
    "camera network": (COLOUR, lambda y: unrolled.pretrained("denoise").to(y.device)(y)),
    "deblurring network": (BLURRED, lambda y: unrolled.pretrained("deblur").to(y.device)(y, PSF)),
    "demosaicking network": (
        GREY,
        lambda y: unrolled.pretrained("demosaic").to(y.device)(y, "RGGB"),
    ),
    "resampling network": (
        GREY,
        lambda y: unrolled.pretrained("resample").to(y.device)(y, POSITIONS, SIDE),
    ),
    "split k-space": (COILS, split_loss),
    "tune": (
        GREY,
        lambda y: (
            y + unrolled.tune(torchtv.denoise, y, weight=0.02, tol=0, max_iter=5)["weight"].to(y)
        ),
    ),
    "train": (GREY, trained),
}


@pytest.fixture(params=["stand-in", *REAL])
def gpu(request):
    is_real = request.param in REAL
    with contextlib.nullcontext() if is_real else stand_in.running(mps=True):
        yield torch.device(request.param) if is_real else stand_in.DEVICE


# These repeat the same operations thousands of times, so their solves and searches stop early.
MOST_STEPS = {
    "auto poisson": 8,
    "blind": 4,
    "deblur": 8,
    "decompose": 20,
    "discrepancy": 3,
    "impulse": 8,
    "jung": 2,
    "photons": 8,
    "resample": 8,
    "restore": 2,
    "tune": 2,
    "zoom": 20,
}


@pytest.fixture
def on_cpu(name, monkeypatch):
    if name in MOST_STEPS:
        cut_short(monkeypatch, MOST_STEPS[name])
        monkeypatch.setattr(search, "MOST_ROUNDS", 3)
    data, call = CALLS[name]
    return call(data).detach()


@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_what_the_cpu_gives(name, on_cpu, gpu):
    data, call = CALLS[name]
    result = call(data.to(gpu))
    assert result.device.type == gpu.type
    assert (result.detach().cpu() - on_cpu).abs().square().mean().sqrt() < 1e-3


def test_the_commands_take_a_device(gpu, tmp_path):
    (tmp_path / "a.jpg").write_bytes(jpeg())
    for command in ("dejpeg", "denoise"):
        assert (
            main(f"{command} {tmp_path}/a.jpg -o {tmp_path}/{command}.png --device {gpu}".split())
            == 0
        )


def test_a_cache_follows_writes_that_torch_does_not_see(gpu):
    blur, image = operators.Blur(psf.gaussian(1.0).to(gpu)), GREY.to(gpu)
    before = blur(image)
    blur.psf.data.mul_(2)
    torch.testing.assert_close(blur(image).cpu(), 2 * before.cpu())


def for_each_step(call):
    tallies = []
    for steps in (2, 6):
        with stand_in.running() as tally:
            call(lambda tensor: tensor.to(stand_in.DEVICE), tol=0, max_iter=steps)
        tallies.append(
            np.array([c.total() for c in (tally.operations, tally.reads, tally.uploads)])
        )
    return ((tallies[1] - tallies[0]) / 4).tolist()


def through(operator, to, **keywords):
    return torchtv.restore(to(operator(GREY[None, None, :12, :12])), operator, 0.01, **keywords)


SHIFTS = np.array([[[1, 0, 0], [0, 1, 0]], [[1, 0.02, 0.4], [-0.02, 1, 0.3]]])
STEPS = {
    "denoise": (lambda to, **k: torchtv.denoise(to(GREY), 0.1, **k), 40),
    "deblur": (lambda to, **k: torchtv.deblur(to(GREY), PSF, 0.01, **k), 65),
    "inference": (
        torch.inference_mode()(lambda to, **k: torchtv.deblur(to(GREY), PSF, 0.01, **k)),
        65,
    ),
    "restore": (lambda to, **k: torchtv.restore(to(GREY), operators.Blur(PSF), 0.01, **k), 65),
    "resample": (lambda to, **k: torchtv.resample(to(GREY), POSITIONS, SIDE, **k), 90),
    "radon": (lambda to, **k: through(operators.Radon(ANGLES, (12, 12), 20), to, **k), 150),
    "fan": (lambda to, **k: through(operators.FanBeam(ANGLES, (12, 12), 20, 40, 20), to, **k), 165),
    "warp": (lambda to, **k: through(operators.Warp(SHIFTS, (12, 12)), to, **k), 65),
    "l1 ball": (lambda to, **k: torchtv.denoise(to(GREY), radius=20, noise="laplace", **k), 90),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_takes_few_operations_and_no_transfer(name):
    call, most = STEPS[name]
    operations, reads, uploads = for_each_step(call)
    print(f"{name}: {operations:g} operations a step")
    assert 0 < operations <= most and reads == uploads == 0


@pytest.mark.parametrize("mps", [False, True])
def test_a_default_deblur_seldom_waits(mps):
    photo = noisy(operators.Blur(psf.gaussian(1.5), "reflect")(PHOTO[0, :256]), 0.01)
    with stand_in.running(mps=mps) as tally:
        torchtv.deblur(photo.to(stand_in.DEVICE), psf.gaussian(1.5))
    print(f"default deblur: {tally.operations.total()} operations, {tally.reads.total()} reads")
    assert tally.reads.total() <= 40, +tally.reads


WHOLE = {
    "predictor": lambda to: torchtv.denoise(to(COLOUR)),
    "learned denoising": lambda to: torchtv.denoise(to(COLOUR), regularizer="learned"),
    "learned deblurring": lambda to: torchtv.deblur(to(BLURRED), PSF, 1e-3, regularizer="learned"),
    "radon": lambda to: through(operators.Radon(ANGLES, (12, 12), 20), to),
    "warp": lambda to: through(operators.Warp(SHIFTS, (12, 12)), to),
}


@pytest.mark.parametrize("name", WHOLE)
def test_a_whole_call_seldom_waits(name):
    with stand_in.running() as tally:
        WHOLE[name](lambda tensor: tensor.to(stand_in.DEVICE))
    print(f"{name}: {tally.operations.total()} operations, {tally.reads.total()} reads")
    assert 0 < tally.reads.total() <= 20, +tally.reads


def test_the_stand_in_refuses_what_gpus_refuse():
    with stand_in.running(mps=True):
        image = GREY.to(stand_in.DEVICE)
        for fault in (
            image.double,
            image.numpy,
            lambda: image + GREY,
            lambda: torch.linalg.eigh(image @ image.T),
        ):
            with pytest.raises((TypeError, RuntimeError)):
                fault()
