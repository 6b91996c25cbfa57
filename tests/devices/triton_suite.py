"""The Triton kernels against the plain steps: on CUDA, or on the CPU under Triton's interpreter.

test_devices.py runs this in its own process, since the interpreter is chosen before the import.
"""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchtv import Huber, LumaChroma, models, psf
from torchtv._base.tree import tensors
from torchtv.cli import main
from torchtv.kernels.gpu import runtime
from torchtv.solvers import ADMM, ChambollePock
from torchtv.solvers.fused.gpu import launch, steppers

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
PSF = psf.motion(3, 30)
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def unchecked(monkeypatch):
    """These tests are the check, so no fall-back may hide a fault."""
    monkeypatch.setattr(runtime, "_failures", [])
    monkeypatch.setattr(
        runtime, "_passed", type("All", (set,), {"__contains__": lambda *_: True})()
    )
    runtime.launches.clear()


def random(*shape):
    return torch.rand(shape).to(DEVICE)


def trust(y):
    return torch.where(y > 0.8, torch.inf, y.flip(-1) * (y > 0.2))


DENOISING = {
    "grey, over several programs": ((2, 1, 9, 61), lambda y: {}),
    "signal": ((1, 2, 33), lambda y: {"regularizer": "anisotropic"}),
    "volume": ((1, 2, 3, 4, 5), lambda y: {"spacing": (3, 1, 0.5)}),
    "lumachroma": ((2, 3, 5, 7), lambda y: {"mu": y.new_tensor([1.5, 0.7])}),
    "rounded colour": ((1, 3, 5, 7), lambda y: {"regularizer": LumaChroma(1.5, delta=0.1)}),
    "channelwise": ((1, 5, 4, 6), lambda y: {"regularizer": "channelwise", "bounds": (0.2, 0.7)}),
    "confidence": ((1, 3, 5, 7), lambda y: {"regularizer": "tv", "confidence": trust(y)}),
    "huber": ((1, 1, 5, 7), lambda y: {"regularizer": Huber(0.3)}),
}
DEBLURRING = {
    "periodic": lambda y: {"boundary": "periodic"},
    "unknown": lambda y: {},
    "gaps": lambda y: {"confidence": y > 0.2},
}


def agree(solver, problem):
    fused, plain = (solver(fused=f)(problem, tol=0, max_iter=3).state for f in (True, False))
    assert runtime.launches.total() > 0
    torch.testing.assert_close(tensors(fused), tensors(plain), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", DENOISING)
def test_chambolle_pock(name):
    shape, keywords = DENOISING[name]
    y = random(*shape)
    agree(
        ChambollePock, models.denoising(y, 0.3 * random(*shape[:1], 1, *shape[2:]), **keywords(y))
    )


def test_chambolle_pock_as_printed():
    def solver(fused):
        return ChambollePock(relaxation=1, primal_factor=0.9, dual_factor=0.8, fused=fused)

    agree(solver, models.denoising(random(2, 1, 5, 7), random(2) / 5))


@pytest.mark.parametrize("name", DEBLURRING)
def test_admm(name):
    y = random(2, 2, 7, 9)
    agree(ADMM, models.deblurring(y, torch.stack([PSF, PSF.flip(0)]), 0.02, **DEBLURRING[name](y)))


@pytest.mark.parametrize("name", [n for n in DENOISING if n not in ("huber", "rounded colour")])
def test_backward(name):
    shape, keywords = DENOISING[name]
    y, direction = random(*shape[:-1], min(shape[-1], 7)), random(*shape[:-1], min(shape[-1], 7))
    given = keywords(y)
    learned = [y, 0.1 + 0.2 * y[:, :1].flip(-1), 0.9 + 0 * y.sum(), 0.8 + 0 * y.sum()]
    learned = [t.requires_grad_() for t in (*learned, *[given.get("mu")] * ("mu" in given))]

    def gradients(fused):
        solver = ChambollePock(
            primal_factor=learned[2],
            dual_factor=learned[3],
            relaxation=1 if name == "signal" else None,
            fused=fused,
        )
        result = solver(models.denoising(*learned[:2], **given), tol=0, max_iter=2).result
        return torch.autograd.grad(result, learned, direction)

    torch.testing.assert_close(gradients(True), gradients(False), atol=1e-4, rtol=1e-3)
    assert (
        runtime.launches["halves.ascend_backward"]
        == runtime.launches["halves.descend_backward"]
        == 2
    )


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        self.count += not function.is_view
        return function(*arguments, **(keywords or {}))


@pytest.mark.parametrize(("task", "most"), [("denoise", 3), ("deblur", 12)])
def test_launches_for_a_step(task, most, monkeypatch):
    for module in (launch, steppers):  # the interpreter's own copies are no launches
        monkeypatch.setattr(
            module, "launch", lambda name, *_, **__: runtime.launches.update([name])
        )
    y, counts = random(1, 1, 8, 8), []
    solver = ChambollePock() if task == "denoise" else ADMM()
    problem = (
        models.denoising(y, 0.1)
        if task == "denoise"
        else models.deblurring(y, PSF, 0.1, boundary="periodic")
    )
    for steps in (1, 1, 11):
        runtime.launches.clear()
        with Operations() as operations:
            solver(problem, tol=0, max_iter=steps)
        counts.append(operations.count + runtime.launches.total())
    print(f"{task}: {(counts[2] - counts[1]) / 10:g} launches a step")
    assert 2 <= (counts[2] - counts[1]) / 10 <= most


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("fault", ["differs", "failed"])
def test_a_bad_kernel_is_given_up_with_one_warning(fault, learns, monkeypatch, capsys):
    def bad(name, programs, first, *_, **__):
        first.fill_(1 if fault == "differs" else None)

    monkeypatch.setattr(runtime, "_passed", set())
    monkeypatch.setattr(launch, "launch", bad)
    problem = models.denoising(random(1, 1, 5, 7).requires_grad_(learns), 0.1)
    with pytest.warns(RuntimeWarning, match=f"Triton kernel {fault}") as record:
        results = [
            ChambollePock(fused=f)(problem, tol=0, max_iter=4).result for f in (True, True, False)
        ]
    assert len(record) == 1
    torch.testing.assert_close(results[:2], results[1:])
    assert main(["doctor", "--size", "16", "--device", DEVICE]) == 1
    assert f"Triton kernel {fault}" in capsys.readouterr().out


def test_a_good_kernel_passes_its_first_use(monkeypatch):
    monkeypatch.setattr(runtime, "_passed", set())
    y = random(1, 3, 4, 5).requires_grad_()
    ChambollePock()(models.denoising(y, 0.1), tol=0, max_iter=2).result.sum().backward()
    ADMM()(models.deblurring(y.detach(), PSF, 0.1), tol=0, max_iter=1)
    assert len(runtime._passed) >= 5 and runtime.failure() is None
