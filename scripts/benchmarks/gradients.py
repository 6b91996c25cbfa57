"""What a gradient costs and how near it comes, for every task, and for deepinv."""

import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import deepinv
import numpy as np
import torch
from PIL import Image
from torch import Tensor

import torchtv
from benchmarks.defaults import noisy
from benchmarks.timing import seconds
from torchtv import simulate
from torchtv.operators import Blur, Mosaic, SplineSampling

HEADER = (
    "| call | side | forward, ms | with backward | error by the data, a weight map, the psf |\n"
    "|---|---|---|---|---|"
)


class Case(NamedTuple):
    """`solve(data, weight, *others)` should come near `clean`. Gradients are by all its inputs."""

    solve: Callable[..., Tensor]
    data: Tensor
    weight: float
    clean: Tensor
    others: tuple[Tensor, ...] = ()


def cases(data: Path, side: int) -> dict[str, Case]:
    part = (..., *[slice(256 - side // 2, 256 + side // 2)] * 2)
    x, colour = (torchtv.io.read(data / f).data[part] for f in ("set12/08.png", "kodak/23.png"))
    shake = torch.tensor(np.load(data / "kernels" / "levin1.npy"), dtype=torch.float32)
    torch.manual_seed(0)
    y, holes = noisy(x, 0.08), torch.rand(side, side) < 0.3
    at = simulate.grid((side, side)) + simulate.coloured_noise((side, side), 1, 20, seed=0)
    samples = noisy(SplineSampling(at, (side, side), "reflect")(x), 0.04)
    blurred, mosaic = noisy(Blur(shake, "reflect")(x), 0.01), noisy(Mosaic("RGGB")(colour), 0.04)
    small, blur = noisy(torch.nn.functional.avg_pool2d(x, 2), 0.02), Blur(torchtv.psf.disk(2))

    def task(name: str, *between: object) -> Callable[..., Tensor]:
        return lambda y, w, *psf, **more: getattr(torchtv, name)(y, *between, *psf, w, **more)

    def cartoon(y: Tensor, w: Tensor, **more: object) -> Tensor:
        return torchtv.decompose(y, torchtv.OSV(w), **more)[0]

    file = io.BytesIO()
    Image.fromarray((255 * x[0]).byte().numpy()).save(file, "JPEG", quality=20)

    def decoded(_: Tensor, w: Tensor, **more: object) -> Tensor:
        return torchtv.dejpeg(file.getvalue(), w.mean(), **more)  # it takes no map, and no tensor

    return {
        "denoise": Case(torchtv.denoise, y, 0.06, x),
        "tgv": Case(partial(torchtv.denoise, regularizer="tgv"), y, 0.06, x),
        "deblur": Case(task("deblur"), blurred, 1e-3, x, (shake,)),
        "inpaint": Case(task("inpaint", holes), y, 0.05, x),
        "demosaic": Case(task("demosaic", "RGGB"), mosaic, 0.02, colour),
        "resample": Case(task("resample", at, (side, side)), samples, 0.03, x),
        "zoom": Case(task("zoom", 2), small, 0.005, x),
        "dejpeg": Case(decoded, x, 0.11, x),
        "decompose": Case(cartoon, y, 0.2, x),
        "restore": Case(task("restore", blur), noisy(blur(x), 0.01), 1e-3, x),
    }


def inputs(case: Case, dtype: torch.dtype) -> list[Tensor]:
    given = case.data, torch.full(case.clean.shape[-2:], case.weight), *case.others
    return [tensor.to(dtype, copy=True).requires_grad_() for tensor in given]


def gradients(case: Case, dtype: torch.dtype = torch.float32, **options: float) -> list[Tensor]:
    leaves = inputs(case, dtype)
    loss = (case.solve(*leaves, **options) - case.clean).square().sum()
    return list(torch.autograd.grad(loss, leaves, materialize_grads=True))


def row(name: str, case: Case, tight: list[Tensor], base: float | None = None) -> tuple[str, float]:
    """The table's row, with times as multiples of `base`, and the forward call's own time."""
    with torch.no_grad():
        call = partial(case.solve, *inputs(case, torch.float32))
        forward = min(seconds(call) for _ in range(3))
    found = gradients(case)
    ratio = min(seconds(partial(gradients, case)) for _ in range(2)) / (base or forward)
    pairs = zip(found, tight, strict=False)
    errors = [f"{(a - b).norm() / b.norm():.1%}" if b.any() else "none" for a, b in pairs]
    side = case.clean.shape[-1]
    return (
        f"| {name} | {side} | {1e3 * forward:.0f} | {ratio:.1f}× | {', '.join(errors)} |",
        forward,
    )


def deepinv_denoisers(steps: int = 100) -> dict[str, Callable[..., Tensor]]:
    """Its primal-dual TV denoiser under autograd, and that as the prox in its equilibrium model.

    They take one weight and no map, so only the gradient by the data can be compared.
    """

    def unrolled(y: Tensor, weight: Tensor) -> Tensor:
        denoiser = deepinv.models.TVDenoiser(tau=0.03, rho=1.8, n_it_max=steps, crit=0)
        return denoiser(y[None], weight.mean())[0]

    def implicit(y: Tensor, weight: Tensor) -> Tensor:
        prior = deepinv.optim.PnP(lambda x, _: unrolled(x[0], weight)[None])
        options = {
            "stepsize": 1.0,
            "sigma_denoiser": 1.0,
            "max_iter": 1,
            "unfold": True,
            "trainable_params": [],
        }
        settings = deepinv.optim.optimizers.DEQConfig(max_iter_backward=2)
        model = deepinv.optim.PGD(deepinv.optim.L2(), prior, DEQ=settings, **options)
        return model(y[None], deepinv.physics.Denoising())[0]

    return {"deepinv, unrolled": unrolled, "deepinv, implicit": implicit}


def rows(name: str, data: Path, side: int) -> Iterator[str]:
    case = cases(data, side)[name]
    with warnings.catch_warnings(action="ignore"):
        tight = gradients(case, torch.float64, tol=4e-6, max_iter=1500)
        text, forward = row(name, case, tight)
    yield text
    for peer, solve in deepinv_denoisers().items() if name == "denoise" else ():
        yield row(peer, case._replace(solve=solve), tight[:1], forward)[0]


NAMES = ("denoise", "tgv", "deblur", "inpaint", "demosaic", "resample", "zoom", "decompose")
NAMES += ("dejpeg", "restore")
