"""The shipped networks on large, damaged and real images, and outside their training range."""

import copy
from functools import partial

import pytest
import torch
from skimage import data
from torch.autograd.graph import saved_tensors_hooks

import torchtv
import unrolled
from tests.unrolled.test_learned import TASKS, inputs
from torchtv import psf
from torchtv.metrics import psnr
from torchtv.operators import Blur
from unrolled.degradations import Noisy
from unrolled.guard import Guard


def noisy_inputs(task, clean, sigma=0.03):
    measured, *others = inputs(task, clean)
    return measured + sigma * torch.randn_like(measured), *others


@pytest.mark.parametrize("task", ["denoise", "deblur", "demosaic"])
@torch.no_grad()
def test_tiles_give_the_whole_images_result(task):
    clean = torch.tensor(data.astronaut()[100:140, :300] / 255).float().movedim(-1, 0)[None]
    call = partial(unrolled.pretrained(task), *noisy_inputs(task, clean), sigma=0.03)
    tiled, whole = call(tile=96), call()
    assert psnr(tiled, whole) > 55 and not torch.equal(call(tile=torchtv.Tiles(96, 0)), whole)


@pytest.mark.parametrize("task", TASKS)
@torch.no_grad()
def test_missing_samples_are_filled_whatever_they_hold(task, astronaut):
    net, (noisy, *others) = unrolled.pretrained(task), noisy_inputs(task, astronaut)
    known = torch.rand(64, 64) > 0.02
    results = [
        net(noisy.where(known, held), *others, sigma=0.03, confidence=known.float())
        for held in (0.0, 1e4)
    ]
    with pytest.warns(torchtv.DataWarning, match="NaN"):
        results.append(net(noisy.where(known, torch.nan), *others, sigma=0.03))
    assert all(torch.allclose(result, results[0], atol=1e-5) for result in results)
    assert psnr(results[0], astronaut) > psnr(net(noisy, *others, sigma=0.03), astronaut) - 1


def test_a_plain_call_keeps_no_activations_and_still_trains(astronaut):
    net, kept, grads = unrolled.pretrained("denoise"), [], []
    for training in (False, True):
        sizes = []
        with saved_tensors_hooks(lambda t, sizes=sizes: sizes.append(t.numel()) or t, lambda t: t):
            result = net.train(training)(astronaut, sigma=0.1)
        kept.append(sum(sizes))
        grads.append(torch.autograd.grad(result.square().sum(), net.priors["colour"].parameters()))
    assert kept[0] < 3 * astronaut.numel() < kept[1] / 10
    torch.testing.assert_close(*grads)


@pytest.mark.parametrize("sigma", [0, 0.0002, 0.001, 0.15])
@pytest.mark.parametrize("kernel", [psf.gaussian(4.0), psf.motion(39, 30)], ids=["wide", "long"])
@torch.no_grad()
def test_the_deblurrer_helps_outside_its_training_range(sigma, kernel):
    scene, inner = torch.tensor(data.camera()[110:220, 200:310] / 255).float(), (slice(23, 87),) * 2
    blurred = Blur(kernel, "reflect")(scene)[inner] + sigma * torch.randn(64, 64)
    result = unrolled.pretrained("deblur")(blurred, kernel, sigma=sigma)
    assert psnr(result, scene[inner]) > psnr(blurred, scene[inner]) + 0.5


@torch.no_grad()
def test_grouping_gains_on_a_texture_that_repeats():
    clean = torch.rand(6, 6).repeat(10, 10)
    noisy, net = clean + 0.1 * torch.randn_like(clean), unrolled.pretrained("denoise")
    grouped = psnr(net(noisy, sigma=0.1), clean)
    del net.priors["grouping"]
    assert grouped > psnr(net(noisy, sigma=0.1), clean) + 2


@torch.no_grad()
def test_a_cameras_noise_is_removed_better_than_by_total_variation_on_average(shared_data):
    net, leads = unrolled.pretrained("denoise"), []
    for path in sorted((shared_data / "camera-noise").glob("*_real.*"))[::2]:
        paths = path, path.with_name(path.name.replace("_real", "_mean"))
        noisy, clean = (torchtv.io.read(own).data[:, 160:352, 160:352] for own in paths)
        leads.append(psnr(net(noisy), clean) - psnr(torchtv.denoise(noisy), clean))
    assert sum(leads) > 0
    assert psnr(net(noisy, tile=96), net(noisy)) > 55


def of_the_first_release():
    """A net with the shapes that `pretrained("denoise")` had there."""
    net = unrolled.untrained("denoise", 3)
    net.add_prior(1, 48, 5)
    return net


def test_what_an_earlier_shipped_net_stored_loads_into_todays(tmp_path, camera):
    earlier = of_the_first_release()
    unrolled.save(earlier, tmp_path / "net.safetensors")
    loaded = unrolled.load(tmp_path / "net.safetensors", into=unrolled.pretrained("denoise"))
    holder = torch.nn.Sequential(unrolled.pretrained("denoise"))
    holder.load_state_dict(torch.nn.Sequential(earlier).state_dict())
    for net in (loaded, holder[0]):
        torch.testing.assert_close(net(camera, sigma=0.1), earlier(camera, sigma=0.1))


def test_a_run_from_an_earlier_shipped_net_goes_on(tmp_path, camera):
    def train(net, degradation, checkpoint=None):
        examples = unrolled.Examples(list(camera), unrolled.patches(12), degradation)
        unrolled.train(net, examples, steps=4, batch_size=1, checkpoint=checkpoint, every=2)
        return net

    calls = iter(range(10**6))

    def interrupted(patch, generator):
        if (tmp_path / "run").exists() and next(calls):
            raise KeyboardInterrupt
        return Noisy()(patch, generator)

    earlier = of_the_first_release()
    expected = train(copy.deepcopy(earlier), Noisy())
    with pytest.raises(KeyboardInterrupt):
        train(earlier, interrupted, tmp_path / "run")
    resumed = train(unrolled.pretrained("denoise"), Noisy(), tmp_path / "run")
    torch.testing.assert_close(resumed.state_dict(), expected.state_dict())


@torch.no_grad()
def test_only_a_deblurrer_that_was_stored_with_a_floor_for_sigma_has_one(tmp_path, camera):
    for has_floor in (True, False):
        net = unrolled.untrained("deblur")
        net.priors.update({"guard": Guard()} if has_floor else {})
        unrolled.save(net, tmp_path / "net.safetensors")
        call = partial(unrolled.load(tmp_path / "net.safetensors"), camera, psf.disk(2))
        assert torch.equal(call(sigma=0), call(sigma=1e-3)) == has_floor


def test_the_shipped_denoiser_is_saved_whole(tmp_path):
    net = unrolled.pretrained("denoise")
    unrolled.save(net, tmp_path / "net.safetensors")
    twin = unrolled.load(tmp_path / "net.safetensors")
    assert set(twin.priors) == {"colour", "grey", "grouping"}
    assert twin.priors["grey"] is twin.priors["colour"]
    torch.testing.assert_close(twin.state_dict(), net.state_dict())
