import weakref

import pytest
import torch

import torchtv
from tests.oracle import picture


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
    fixed = torchtv.denoise(y, info.weight, tol=1e-6)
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
