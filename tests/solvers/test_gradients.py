import weakref
from functools import partial

import pytest
import torch
from skimage import data
from torch.autograd import forward_ad

import torchtv
import unrolled
from tests.oracle import picture
from tests.versions import needs_compile
from torchtv.metrics import psnr
from torchtv.operators import Blur, Linear


def softmax_psf(logits):
    return logits.flatten().softmax(0).reshape(logits.shape)


MASK = torch.arange(63).reshape(7, 9) % 5 == 0
CALLS = {
    "denoise": lambda y, w, mu, _, **k: torchtv.denoise(y, w, mu=mu, **k),
    "weight-map": lambda y, w, mu, _, **k: torchtv.denoise(y[:1], w * (1 + mu * MASK), **k),
    "inpaint": lambda y, w, mu, _, **k: torchtv.inpaint(y, MASK, w, mu=mu, **k),
    "demosaic": lambda y, w, mu, _, **k: torchtv.demosaic(y[0], "GRBG", w, mu=mu, **k),
    "deblur": lambda y, w, mu, s, **k: torchtv.deblur(y, softmax_psf(s), w, mu=mu, **k),
    "periodic": lambda y, w, _, s, **k: torchtv.deblur(
        y[0], softmax_psf(s), w, boundary="periodic", **k
    ),
    "tgv": lambda y, w, mu, _, **k: torchtv.denoise(y[0], w, regularizer=torchtv.TGV(mu), **k),
}


def compare_with_finite_differences(call, step, rel, **settings):
    logits = torch.tensor([[0.0, 0.5, 0.2], [0.3, 2.0, 0.1], [-0.4, 0.6, 0.0]])
    inputs = [picture(3, (7, 9)), torch.tensor(0.01), torch.tensor(1.3), logits]
    inputs = [value.double().requires_grad_() for value in inputs]
    result = call(*inputs, **settings)
    cotangent = torch.randn_like(result)
    grads = torch.autograd.grad(result, inputs, cotangent, allow_unused=True)
    assert sum(grad is not None for grad in grads) >= 3
    for index, grad in enumerate(grads):
        if grad is None:
            continue
        direction = torch.randn_like(inputs[index]) * (0.1 if index == 1 else 1)
        ends = []
        for sign in (1, -1):
            moved = [value.detach() for value in inputs]
            moved[index] = moved[index] + sign * step * direction
            ends.append((cotangent * call(*moved, **settings)).sum().item())
        claimed = (grad * direction).sum().item()
        assert claimed == pytest.approx((ends[0] - ends[1]) / (2 * step), rel=rel, abs=1e-7)


@pytest.mark.parametrize("name", [name for name in CALLS if name != "tgv"])
def test_implicit(name):
    compare_with_finite_differences(CALLS[name], 3e-5, 5e-3, tol=1e-8, max_iter=10**6)


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
@pytest.mark.parametrize("name", CALLS)
def test_through_the_steps(name, gradient):
    compare_with_finite_differences(CALLS[name], 1e-7, 1e-5, tol=0, max_iter=11, gradient=gradient)


@pytest.mark.parametrize("gradient", ["implicit", "unrolled", "checkpoint"])
def test_modes_agree_on_a_batch_whose_images_stop_apart(gradient):
    y = torch.stack([picture(), picture(seed=1)])
    weights = torch.tensor([0.01, 0.2], dtype=torch.float64, requires_grad=True)
    result, info = torchtv.denoise(y, weights, tol=1e-7, gradient=gradient, return_info=True)
    assert info.iterations[0] < info.iterations[1]
    ends = [
        torchtv.denoise(y, weights.detach() + h, tol=1e-10, max_iter=10**6) for h in (1e-5, -1e-5)
    ]
    expected = (ends[0].square() - ends[1].square()).sum((1, 2, 3)) / 2e-5
    torch.testing.assert_close(
        torch.autograd.grad(result.square().sum(), weights)[0], expected, rtol=5e-3, atol=0
    )


@pytest.mark.parametrize("gradient", ["implicit", "unrolled", "checkpoint"])
@pytest.mark.parametrize("regularizer", ["tv", "lumachroma", "huber", "nuclear", "tgv"])
@pytest.mark.parametrize("weight", [0.0, 0.1])
def test_a_constant_image_has_finite_gradients(gradient, regularizer, weight):
    y, weight = (
        torch.full((3, 6, 7), 0.5, requires_grad=True),
        torch.tensor(weight, requires_grad=True),
    )
    torchtv.denoise(y, weight, regularizer=regularizer, gradient=gradient).sum().backward()
    torch.testing.assert_close(y.grad, torch.ones_like(y), atol=1e-3, rtol=0)
    assert weight.grad.abs() < 1e-4


def peak_of_saved_tensors(steps, gradient):
    """The most bytes that autograd holds at once, through forward and backward."""
    held = peak = 0

    class Saved:
        def __init__(self, tensor):
            nonlocal held, peak
            self.tensor, held = tensor.detach(), held + tensor.nbytes
            peak = max(peak, held)
            weakref.finalize(self, release, tensor.nbytes)

    def release(size):
        nonlocal held
        held -= size

    y = picture(size=(16, 16)).requires_grad_()
    with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
        torchtv.denoise(y, 0.1, tol=0, max_iter=steps, gradient=gradient).square().sum().backward()
    return peak


def test_implicit_memory_does_not_depend_on_the_steps():
    assert peak_of_saved_tensors(100, "implicit") == peak_of_saved_tensors(1000, "implicit")
    assert peak_of_saved_tensors(100, "unrolled") > 10 * peak_of_saved_tensors(100, "implicit")


def test_an_automatic_weight_is_a_constant():
    y = picture(size=(32, 32)).requires_grad_()
    result, info = torchtv.denoise(y, tol=1e-6, return_info=True)
    fixed = torchtv.denoise(y, **info.settings, tol=1e-6)
    grads = [torch.autograd.grad(u.square().sum(), y)[0] for u in (result, fixed)]
    torch.testing.assert_close(*grads, atol=1e-3, rtol=0)


def test_torch_func_differentiates_the_steps():
    def loss(weight, **settings):
        return torchtv.denoise(picture(), weight, **settings).square().sum()

    weight = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    loss(weight, tol=0, max_iter=5).backward()
    torch.testing.assert_close(torch.func.grad(loss)(weight, tol=0, max_iter=5), weight.grad)
    with pytest.raises(ValueError, match="unrolled"):
        torch.func.grad(loss)(weight)


def test_implicit_gradients_of_tgv_and_of_meyers_model():
    compare_with_finite_differences(CALLS["tgv"], 1e-4, 2e-2, tol=3e-8, max_iter=10**6)
    y, direction = picture(size=(6, 7)).requires_grad_(), picture(size=(6, 7), seed=1) - 0.5

    def loss(y):
        return torchtv.decompose(y, torchtv.Meyer(0.03), tol=1e-7)[0].square().sum()

    with torch.no_grad():
        expected = (loss(y + 1e-4 * direction) - loss(y - 1e-4 * direction)) / 2e-4
    found = (torch.autograd.grad(loss(y), y)[0] * direction).sum()
    assert float(found) == pytest.approx(float(expected), rel=2e-2)


def slope(function, value, step=1e-5):
    """The gradient of a function of one number, and its central difference."""
    at = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    with torch.no_grad():
        expected = float(function(at + step) - function(at - step)) / (2 * step)
    return float(torch.autograd.grad(function(at), at)[0]), expected


Y, KERNEL = picture(size=(7, 9)).abs(), torchtv.psf.gaussian(0.7, 3)
TIGHT = {"tol": 1e-8, "max_iter": 10**5}


@pytest.mark.parametrize(
    "call",
    [
        lambda t: torchtv.denoise(Y, 0.02, bounds=(0.25, t), **TIGHT),
        lambda t: torchtv.deblur(Y, KERNEL, 0.01, bounds=(t / 2, None), **TIGHT),
        lambda t: torchtv.deblur(Y, KERNEL, t / 10, noise="poisson", **TIGHT),
        lambda t: torchtv.denoise(Y + t * MASK, 0.6, noise="laplace", **TIGHT),
        lambda t: torchtv.inpaint(Y * t**2, MASK, bending=t, **TIGHT),
        lambda t: torchtv.denoise(Y.flatten(), t / 5, ndim=1),
        lambda t: torchtv.restore(Y, Linear(lambda u: t * u, lambda u: t * u), 0.02, **TIGHT),
        lambda t: torchtv.restore(
            Y, Linear(lambda u: u + t * u.flip(-1), shape=(7, 9)), 0.02, **TIGHT
        ),
    ],
    ids=[
        "bound",
        "blurred bound",
        "poisson",
        "laplace",
        "bending",
        "signal",
        "closure",
        "no adjoint",
    ],
)
def test_implicit_gradients_by_other_things(call):
    found, expected = slope(lambda t: call(t).square().sum(), 0.55)
    assert found == pytest.approx(expected, rel=5e-3) and abs(expected) > 1e-3


def test_a_module_as_an_operator_is_trained():
    layer = torch.nn.Conv2d(1, 1, 3, padding=1, bias=False).double()
    torch.nn.init.dirac_(layer.weight)

    def loss():
        return torchtv.restore(Y, Linear(layer, shape=(7, 9)), 0.02, **TIGHT).square().sum()

    loss().backward()
    with torch.no_grad():
        ends = [(layer.weight[0, 0, 0, 1].add_(step), loss())[1] for step in (1e-5, -2e-5)]
    assert float(layer.weight.grad[0, 0, 0, 1]) == pytest.approx(
        float(ends[0] - ends[1]) / 2e-5, rel=1e-2
    )


def error_by_a_weight_map(task, y, level, clean):
    found = []
    for dtype, tol in ((torch.float32, 1e-3), (torch.float64, 1e-6)):
        weight = torch.full(clean.shape, level, dtype=dtype, requires_grad=True)
        (task(y.to(dtype), weight=weight, tol=tol) - clean).square().sum().backward()
        found.append(weight.grad)
    return (found[0] - found[1]).norm() / found[1].norm()


def test_the_default_gradient_is_near_a_tight_one():
    clean, y = (picture(size=(40, 40), noise=noise) for noise in (0, 0.08))
    assert error_by_a_weight_map(torchtv.denoise, y, 0.05, clean) < 0.05


def test_so_it_is_behind_a_blur():
    clean, psf = torch.tensor(data.camera()[120:152, 240:272] / 255), torchtv.psf.gaussian(1.0, 5)
    y = Blur(psf)(clean) + 0.01 * torch.randn_like(clean)
    deblur = partial(torchtv.deblur, psf=psf, boundary="periodic")
    assert error_by_a_weight_map(deblur, y, 2e-3, clean) < 0.05


def test_only_a_converged_result_is_refined_for_its_gradient():
    y, weight = picture(size=(24, 24)), torch.tensor(0.1, requires_grad=True)
    exact = torchtv.denoise(y, 0.1, tol=1e-7)
    plain, refined = ((torchtv.denoise(y, w) - exact).norm() for w in (0.1, weight))
    assert refined < plain / 3
    with pytest.warns(torchtv.ConvergenceWarning):
        torch.testing.assert_close(*(torchtv.denoise(y, w, max_iter=3) for w in (0.1, weight)))


def test_sigma_gets_no_silent_none():
    sigma = torch.tensor(0.1, requires_grad=True)
    with pytest.raises(RuntimeError, match="no gradient passes"):
        torchtv.denoise(Y, sigma=sigma).sum().backward()
    torchtv.denoise(Y, 0.1, sigma=sigma).sum().backward()
    assert sigma.grad == 0


@pytest.mark.parametrize("settings", [{"tol": 0, "max_iter": 10}, {"tol": 1e-2}])
def test_forward_mode(settings):
    def task(y):
        return torchtv.deblur(y, KERNEL, 0.005, **settings)

    direction = torch.randn_like(Y)
    expected = (task(Y + 1e-7 * direction) - task(Y - 1e-7 * direction)) / 2e-7
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(task(forward_ad.make_dual(Y, direction))).tangent
    for found in (tangent, torch.func.jvp(task, (Y,), (direction,))[1]):
        assert (found - expected).norm() < 1e-4 * expected.norm()
    with pytest.raises(ValueError, match=r"info\.settings"):
        torch.func.jvp(torchtv.denoise, (Y,), (direction,))


def test_vmap_of_a_task_and_of_a_network():
    images = torch.rand(2, 1, 8, 8, requires_grad=True)
    for task in (torchtv.denoise, partial(unrolled.pretrained("denoise"), sigma=0.1)):
        mapped, looped = torch.func.vmap(task)(images), torch.stack([task(y) for y in images])
        torch.testing.assert_close(mapped, looped)
        grads = [torch.autograd.grad(u.square().sum(), images)[0] for u in (mapped, looped)]
        torch.testing.assert_close(*grads)


@needs_compile
def test_tracing():
    class Layer(torch.nn.Module):
        def __init__(self, **settings):
            super().__init__()
            self.settings = settings

        def forward(self, y):
            return torchtv.denoise(y, 0.05, **self.settings)

    y, fixed = torch.rand(1, 1, 8, 8), Layer(tol=0, max_iter=2)
    torch.testing.assert_close(torch.export.export(fixed, (y,)).module()(y), fixed(y))
    torch.testing.assert_close(torch.compile(Layer(), backend="eager")(y), Layer()(y))
    with pytest.raises(ValueError, match="tol=0"):
        torch.export.export(Layer(), (y,))


def test_a_network_as_the_prior():
    clean = torch.tensor(data.camera()[110:158, 200:248] / 255).float()
    kernel, net = torchtv.psf.gaussian(1.5, 9), unrolled.pretrained("denoise")
    y = torchtv.operators.Blur(kernel, "reflect")(clean) + 0.01 * torch.randn_like(clean)
    result = torchtv.deblur(y, kernel, regularizer=torchtv.Denoiser(net))
    assert psnr(result, clean) > psnr(torchtv.deblur(y, kernel), clean) - 0.3
    result.square().sum().backward()
    assert all(p.grad.isfinite().all() for p in net.priors["grey"].parameters())
    with pytest.raises(ValueError, match="checkpoint"):
        torchtv.deblur(y, kernel, 1e-4, regularizer=torchtv.Denoiser(net), gradient="implicit")


def test_unrolled_trains_a_regularisers_parameters():
    delta = torch.nn.Parameter(torch.tensor(0.05))
    net = unrolled.Unrolled(
        torchtv.models.denoising, 3, weight=0.05, regularizer=torchtv.Huber(delta)
    )
    net.double()(Y).square().sum().backward()
    assert dict(net.named_parameters())["held.regularizer.delta"].grad != 0
