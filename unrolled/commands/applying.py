"""`torchtv apply`: the ordinary commands' handling of files, around a net or tuned parameters."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
import typer

from torchtv import Tiles
from torchtv.cli.plugin import Actions, Files, ModelOptions, Report, Run, SolverOptions, load_psf
from unrolled.learned import NETWORKS, Learned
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
            "denoise": {"ndim": None if self.net is None else 2},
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
    def _call_net(self, net: Learned, data: torch.Tensor, *inputs: Any, **keywords: Any) -> Any:
        del keywords["return_info"], keywords["progress"]
        given = {name: value for name, value in keywords.items() if value is not None}
        if given.pop("ndim", 2) != 2:
            raise ValueError("the networks restore pictures, not volumes: give a 2-D psf")
        if net.task != "resample" and data[0, 0].numel() > _MOST_WHOLE:
            given["tile"] = Tiles()
        if given.pop("regularizer", None) == "channelwise":  # dyes must not mix
            trust = given.pop("confidence", None)
            trusts = [None] * data.shape[1] if trust is None else trust.expand_as(data).split(1, 1)
            dyes = zip(data.split(1, 1), trusts, strict=True)
            result = torch.cat([net(y, *inputs, confidence=own, **given) for y, own in dyes], 1)
        else:
            result = net(data, *inputs, **given)
        unknown = dict.fromkeys(("weight", "iterations", "converged"))
        return result, SimpleNamespace(sigma=given.get("sigma"), history=[], **unknown)


def open_model(model: str, run: Run, sigma: float | None) -> Applied:
    """What the MODEL argument names."""
    applied = partial(Applied, run, SolverOptions(), ModelOptions(sigma=sigma))
    if model in NETWORKS or not os.path.isfile(model) or kind_of(model) != "parameters":
        net = open_net(model)
        return applied(name=net.task, net=net)
    values, task = read_parameters(model)
    if task not in NETWORKS:
        raise ValueError(f"{model} names no task that apply knows: save it with task=")
    return applied(name=task, values=values)


def open_net(name: str) -> Learned:
    if name in NETWORKS:
        return pretrained(name)
    if not os.path.isfile(name):
        raise typer.BadParameter(f"{name} is neither a file nor one of {', '.join(NETWORKS)}")
    return load(name)
