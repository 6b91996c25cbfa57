"""Default calls over tasks, regularisers, noises, boundaries, dimensions and float types."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import get_args

import torch
from torch import Tensor

import torchtv
from benchmarks.timing import timed
from torchtv.operators import Blur, Mosaic
from torchtv.typing import Boundary, Noise, RegularizerName

MOST_STEPS = 1500
Case = dict[str, object]
AXES: dict[str, tuple[object, ...]] = {
    "task": ("denoise", "deblur", "inpaint", "demosaic", "zoom", "resample"),
    "regularizer": (None, *get_args(RegularizerName)),
    "noise": get_args(Noise),
    "boundary": get_args(Boundary),
    "ndim": (2, 1, 3),
    "dtype": (torch.float32, torch.float64, torch.complex64),
}


def cases(changes: int) -> Iterator[Case]:
    """Each task's calls that differ from its default in at most this many keywords."""
    for values in itertools.product(*AXES.values()):
        case = dict(zip(AXES, values, strict=True))
        task, is_complex = case["task"], case["dtype"] == torch.complex64
        if (
            sum(
                value != axis[0]
                for value, axis in list(zip(values, AXES.values(), strict=True))[1:]
            )
            > changes
        ):
            continue
        boundaries = get_args(Boundary)[: {"deblur": 5, "zoom": 2, "resample": 2}.get(str(task), 1)]
        is_planar = task in ("demosaic", "zoom", "resample")
        if (
            case["boundary"] in boundaries
            and not (is_planar and case["ndim"] != 2)
            and not (is_complex and case["noise"] in ("poisson", "rician"))
            and not (task == "demosaic" and case["noise"] == "rician")
        ):
            yield case


def degraded(clean: Tensor, noise: object) -> Tensor:
    if noise == "poisson":
        return torch.poisson(500 * clean.relu()) / 500
    if noise == "impulse":
        return torch.where(torch.rand(clean.shape) < 0.05, 1, clean)
    return clean + 0.03 * (
        3.4 * torch.rand(clean.shape) - 1.7 if noise == "uniform" else torch.randn_like(clean)
    )


def call(case: Case, photograph: Tensor) -> Callable[[], tuple[Tensor, torchtv.Info]]:
    task, ndim, noise = case["task"], int(str(case["ndim"])), case["noise"]
    has_colour = task == "demosaic" or case["regularizer"] in ("lumachroma", "nuclear")
    side = photograph.shape[-1]
    x = (photograph if has_colour else photograph[1:2]).to(case["dtype"])
    if ndim == 3:
        edge = round(side ** (2 / 3))
        x = torch.stack([x[:, k : k + edge, :edge] for k in range(edge)], 1)
    x = x.flatten(1) if ndim == 1 else x
    keywords = {
        "regularizer": case["regularizer"],
        "noise": noise,
        "max_iter": MOST_STEPS,
        "return_info": True,
    }
    sampled = keywords | {"boundary": case["boundary"]}
    if task == "deblur":
        taps = torchtv.psf.gaussian(1.2, 7).sum(0)
        psf = math.prod(torch.meshgrid(*[taps] * ndim, indexing="ij"))
        blurred = Blur(psf, "periodic" if case["boundary"] == "periodic" else "reflect", ndim=ndim)(
            x
        )
        return partial(torchtv.deblur, degraded(blurred, noise), psf, ndim=ndim, **sampled)
    if task == "inpaint":
        holes = torch.rand(x.shape[1:]) < 0.4
        return partial(torchtv.inpaint, degraded(x, noise), holes, ndim=ndim, **keywords)
    if task == "demosaic":
        return partial(torchtv.demosaic, degraded(Mosaic("RGGB")(x), noise), "RGGB", **keywords)
    if task == "zoom":
        return partial(torchtv.zoom, degraded(x[:, ::2, ::2], noise), 2, **sampled)
    if task == "resample":
        positions = torchtv.simulate.grid((side, side)) + torch.rand(side, side, 2) - 0.5
        sampled |= {"sigma": 0.03} if noise == "rician" else {}  # only a grid can tell it
        return partial(torchtv.resample, degraded(x, noise), positions, (side, side), **sampled)
    return partial(torchtv.denoise, degraded(x, noise), ndim=ndim, **keywords)


def costliest(data: Path, side: int, changes: int, most: int | None = None) -> Iterator[str]:
    photograph = torchtv.io.read(data / "kodak" / "23.png").data[
        :, 160 : 160 + side, 440 : 440 + side
    ]

    def row(case: Case) -> tuple[float, str]:
        torch.manual_seed(0)
        with warnings.catch_warnings(action="ignore"):
            (_, info), taken = timed(call(case, photograph.contiguous()))
        words = [f"{v}" for k, v in case.items() if k == "task" or v != AXES[k][0]]
        steps = f"{int(info.iterations)}{'' if info.converged else ', not converged'}"
        return taken, f"| {', '.join(words)} | {taken:.2f} | {steps} |"

    ranked = sorted(itertools.islice(cases(changes), most), key=row, reverse=True)
    yield f"{len(ranked)} calls on {side}² samples.\n"
    yield "| call | seconds | steps |\n|---|---|---|"
    again = map(row, ranked[:20])  # a first call may have compiled kernels
    yield from (text for _, text in sorted(again, reverse=True)[:10])
