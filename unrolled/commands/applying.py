"""`torchtv apply`: the ordinary commands' handling of files, around a net or tuned parameters."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
import typer

from torchtv import Tiles, io
from torchtv.cli.plugin import Actions, Files, ModelOptions, Report, Run, SolverOptions, load_psf
from unrolled.learned import NETWORKS, Learned, run_task
from unrolled.saving import load, read_parameters
from unrolled.shipped import pretrained
from unrolled.storage import kind_of

_MOST_WHOLE = 1024**2


@dataclass(frozen=True, kw_only=True)
class Applied(Actions):
    """The actions of the task `name`, with `values` among its keywords or a `net` in its place."""

    name: str
    net: Learned | None = None
    values: Mapping[str, Any] = field(default_factory=dict)

    def work(
        self, psf: str | None, pattern: str | None, shape: tuple[int, int] | None
    ) -> Callable[[Files], Report]:
        kernel = None if psf is None else load_psf(psf, self.run.limits)
        own: dict[str, dict[str, Any]] = {
            "denoise": {"ndim": None if self.net is None else self.net.ndim},
            "deblur": {"psf": kernel, "boundary": "unknown"},
            "demosaic": {"pattern": pattern, "psf": None, "linear": False, "exposure": None},
            "resample": {"shape": shape, "zoom": 1, "psf": kernel},
        }
        return partial(getattr(self, self.name), **own[self.name])

    def _keywords(self, full_scale: float = 1.0) -> dict[str, Any]:
        return super()._keywords(full_scale) | {**self.values}

    def _function(self, name: str) -> Callable[..., Any]:
        return super()._function(name) if self.net is None else partial(self._call_net, self.net)

    def _is_streamed(self, files: Files) -> bool:
        return self.net is None and super()._is_streamed(files)

    @torch.no_grad()
    def _call_net(self, net: Learned, data: Any, *inputs: Any, **keywords: Any) -> Any:
        if getattr(keywords.get("psf"), "ndim", 2) > 3 and net.ndim == 2:
            raise ValueError("the networks restore pictures, not volumes: give a 2-D psf")
        if isinstance(data, io.Image) and data.data.shape[-2:].numel() > _MOST_WHOLE:
            keywords["tile"] = Tiles()
        result, info = run_task(net, data, *inputs, **keywords)
        return result, replace(info, iterations=None, converged=None, settings={})


def open_model(model: str, run: Run, sigma: float | None) -> Applied:
    """What the MODEL argument names."""
    applied = partial(Applied, run, SolverOptions(), ModelOptions(sigma=sigma))
    if model in NETWORKS or not os.path.isfile(model) or kind_of(model) != "parameters":
        net = open_net(model)
        if net.task == "restore":
            raise ValueError(
                f"{model} needs an operator: call it in Python, as net(data, operator)"
            )
        return applied(name=net.task, net=net)
    values, task = read_parameters(model)
    if task not in NETWORKS or task == "restore":
        raise ValueError(f"{model} names no task that apply knows: save it with task=")
    return applied(name=task, values=values)


def open_net(name: str) -> Learned:
    if name in NETWORKS:
        return pretrained(name)
    if not os.path.isfile(name):
        raise typer.BadParameter(f"{name} is neither a file nor one of {', '.join(NETWORKS)}")
    return load(name)
