import copy
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchtv
from torchtv import models, psf, simulate
from torchtv.metrics import psnr
from torchtv.operators import Mosaic
from torchtv.solvers import registry
from unrolled import Unrolled

KERNEL = psf.gaussian(1.0, 5)
POSITIONS = simulate.grid((12, 10)) + simulate.coloured_noise((12, 10), 0.4, 5)
CASES = {
    "denoise": (models.denoising, 3, ()),
    "deblur": (models.deblurring, 1, (KERNEL,)),
    "inpaint": (models.inpainting, 1, (torch.arange(120).reshape(12, 10) % 7 == 0,)),
    "demosaic": (models.demosaicing, 1, ("GRBG",)),
    "resample": (models.resampling, 1, (POSITIONS, (12, 10))),
}


def shaken(net):
    with torch.no_grad():
        for parameter in net.parameters():
            parameter += 0.3 * torch.randn_like(parameter)
    return net


def gradients(net, *inputs):
    return torch.autograd.grad(net(*inputs).square().sum(), list(net.parameters()))


@pytest.mark.parametrize("task", CASES)
@pytest.mark.parametrize("options", [{}, {"shared": True}, {"convergent": True}])
def test_untrained_is_the_classical_solver(task, options):
    model, channels, inputs = CASES[task]
    data = torch.rand(2, channels, 12, 10)
    expected = getattr(torchtv, task)(data, *inputs, weight=0.05, tol=0, max_iter=7)
    result = Unrolled(model, 7, weight=0.05, **options)(data, *inputs)
    torch.testing.assert_close(result, expected, atol=2e-5, rtol=0)


@pytest.mark.parametrize("solver", registry.SOLVERS)
def test_every_solver_unrolls(solver):
    data = torch.rand(1, 1, 8, 8, dtype=torch.float64)
    weight = torch.tensor(0.1, dtype=torch.float64)
    net = Unrolled(models.denoising, 3, solver=solver, weight=weight)
    if registry.SOLVERS[solver]().objection(models.denoising(data, weight)):
        with pytest.raises(ValueError, match="These fit"):
            net(data)
        return
    expected = torchtv.denoise(data, weight, solver=solver, tol=0, max_iter=3)
    torch.testing.assert_close(net(data), expected, atol=1e-6, rtol=0)
    net(data).square().sum().backward()
    assert 0 < net.log_values["weight"].grad.abs().sum() < torch.inf


@pytest.mark.parametrize("task", ["denoise", "deblur"])
def test_gradients_match_finite_differences_with_and_without_checkpoints(task):
    model, channels, inputs = CASES[task]
    data = torch.rand(1, channels, 12, 10, dtype=torch.float64)
    net = shaken(Unrolled(model, 5, weight=0.05).double())
    names = [name for name, _ in net.named_parameters()]

    def loss(*values):
        own = dict(zip(names, values, strict=True))
        return torch.func.functional_call(net, own, (data, *inputs)).square().sum()

    assert torch.autograd.gradcheck(loss, tuple(net.parameters()))
    expected = gradients(net, data, *inputs)
    net.checkpoint = True
    torch.testing.assert_close(gradients(net, data, *inputs), expected)


def test_checkpoints_reach_a_psf_and_save_memory():
    kernel, data = nn.Parameter(KERNEL.clone()), torch.rand(1, 1, 16, 16)
    found, kept = [], []
    for checkpoint in (False, True):
        net = Unrolled(models.deblurring, 25, checkpoint=checkpoint, weight=0.02, psf=kernel)
        kept.append(0)

        def count(tensor):
            kept[-1] += tensor.numel()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
            result = net(data)
        found.append(torch.autograd.grad(result.square().sum(), kernel))
    torch.testing.assert_close(*found)
    assert kept[1] < kept[0] / 4


def test_a_users_model_keeps_its_own_meaning_of_each_keyword():
    def halved(image, weight, strength):
        return models.denoising(image, weight * strength / 2)

    data = torch.rand(1, 1, 9, 9)
    own = Unrolled(halved, 6, weight=0.1, strength=2.0, learn=("weight", "strength"))
    plain = Unrolled(models.denoising, 6, weight=0.1)
    with torch.no_grad():
        own.log_values["strength"] += torch.linspace(-1, 1, 6)
        plain.log_values["weight"] += torch.linspace(-1, 1, 6)
    torch.testing.assert_close(own(data), plain(data))


def test_a_module_predicts_the_weight_map_and_is_trained():
    predictor = nn.Sequential(nn.Conv2d(1, 1, 3, padding=1), nn.Softplus(beta=20))
    net, data = Unrolled(models.denoising, 5, weight=predictor), torch.rand(2, 1, 9, 9)
    expected = torchtv.denoise(data, predictor(data), tol=0, max_iter=5)
    torch.testing.assert_close(net(data), expected)
    assert len(list(net.parameters())) == 3
    assert all(gradient.abs().sum() > 0 for gradient in gradients(net, data))


@settings(max_examples=10)
@given(st.floats(-1, 1.5), st.floats(-1, 1.5), st.sampled_from(["chambolle-pock", "admm"]))
def test_convergent_steps_stay_stable(primal, dual, solver):
    data = torch.rand(1, 1, 8, 8, generator=torch.Generator().manual_seed(0))
    net = Unrolled(
        models.deblurring, 30, solver=solver, shared=True, convergent=True, weight=0.05, psf=KERNEL
    )
    with torch.no_grad():
        net.log_steps += torch.tensor([primal, dual])
        assert (net(data) - 0.5).abs().max() < 1


def test_ten_steps_of_demosaicking_learn_from_a_poor_start(astronaut):
    clean = astronaut[..., :32, :32]
    mosaic = Mosaic("RGGB")(clean) + 0.05 * torch.randn(1, 1, 32, 32)
    net = Unrolled(models.demosaicing, 10, weight=0.003, mu=1.0)
    assert all((gradient != 0).all() for gradient in gradients(net, mosaic, "RGGB"))
    before, optimiser = psnr(net(mosaic, "RGGB"), clean), torch.optim.Adam(net.parameters(), 0.05)
    for _ in range(100):
        optimiser.zero_grad()
        (net(mosaic, "RGGB") - clean).square().mean().backward()
        optimiser.step()
    assert psnr(net(mosaic, "RGGB"), clean) > before + 1
    assert all((rows > 0).all() and len(rows) == 10 for rows in net.schedule().values())


def test_copies_types_and_layouts(device):
    net = shaken(Unrolled(models.denoising, 3, weight=0.1, mu=2.0)).to(device)
    data = torch.rand(3, 9, 7, device=device)
    expected = net(data[None])[0]
    for twin in (copy.deepcopy(net), pickle.loads(pickle.dumps(net)), copy.deepcopy(net).double()):
        torch.testing.assert_close(twin(data), expected)
    with torch.autocast(device.type):
        torch.testing.assert_close(net(data), expected)
    assert net(data.half()).dtype == torch.float16
    as_array = net(data.movedim(0, -1).cpu().numpy())
    torch.testing.assert_close(torch.tensor(as_array).movedim(-1, 0), expected.cpu())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Unrolled(models.denoising, 0, weight=0.1), "steps"),
        (lambda: Unrolled(models.denoising, 3, weight=0.0), "weight must be above 0"),
        (lambda: Unrolled(models.denoising, 3, weight=0.1, learn="mu"), "needs a start"),
        (lambda: Unrolled(torchtv.denoise, 3, weight=0.1)(torch.rand(4, 4)), "models.denoising"),
        (lambda: Unrolled(models.denoising, 3, weight=1)(torch.rand(4, 4), weight=2), "learned"),
    ],
)
def test_wrong_calls(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_steps_that_diverge_say_so():
    net = Unrolled(models.deblurring, 30, shared=True, weight=0.05, psf=KERNEL)
    with torch.no_grad(), pytest.raises(FloatingPointError, match="convergent=True"):
        net.log_steps += 10
        net(1e30 * torch.rand(8, 8))
