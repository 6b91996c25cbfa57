"""The nets and calls behind the stored files, shared by their recording and their test."""

import torch

import torchtv
import unrolled
from torchtv import models
from unrolled.degradations import Noisy

TASKS = ("denoise", "deblur", "demosaic", "resample")
STEPS = 4


def picture(channels=1):
    noise = torch.rand(1, channels, 14, 18, generator=torch.Generator().manual_seed(0))
    return 0.2 * noise + torch.linspace(0, 0.8, 18).round(decimals=0)


def grainy_picture():
    """Noise that is coarser than a pixel, as a camera's is."""
    noise = torch.randn(1, 3, 66, 66, generator=torch.Generator().manual_seed(0))
    step = 0.5 * torch.linspace(0, 1, 64).round()
    return 0.25 + step + 0.1 * torch.nn.functional.avg_pool2d(noise, 3, stride=1)


def call(net, sigma=0.05):
    if net.task == "resample":
        positions = torchtv.simulate.grid((14, 18)) + 0.3 * picture(2)[0].movedim(0, -1)
        return net(picture(), positions, (14, 18), sigma=sigma)
    inputs = {"denoise": (), "deblur": (torchtv.psf.gaussian(1.0, 5),), "demosaic": ("GRBG",)}
    return net(picture(), *inputs[net.task], sigma=sigma)


def pretrained_calls(denoiser):
    """A call that reaches each prior, with nothing left to an estimate of the noise."""
    level, bands = torch.full((1, 1, 14, 18), 0.05), torch.linspace(-1, 1, 14)[None]
    results = {
        "pretrained grey": denoiser(picture(), sigma=0.05),
        "pretrained colour": denoiser(picture(3), sigma=0.05),
    }
    if "camera" in denoiser.priors:
        results["pretrained camera"] = denoiser.priors["camera"](picture(3), level, bands)
    return results


def solver_net():
    return unrolled.Unrolled(models.denoising, 3, weight=0.05, regularizer=torchtv.Huber(0.02))


def train(checkpoint, degradation=None):
    torch.manual_seed(0)
    net = unrolled.untrained("denoise", width=3, steps=1)
    examples = unrolled.Examples(list(picture()), unrolled.patches(12), degradation or Noisy())
    unrolled.train(net, examples, steps=STEPS, batch_size=1, checkpoint=checkpoint, every=2)
    return net


def denoised(parameters):
    return torchtv.denoise(picture(3), **parameters, tol=1e-5)
