"""The keywords that all tasks share, declared once."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ParamSpec, TypedDict, TypeVar, cast

import numpy as np
import torch

from torchtv._base.memo import one_call
from torchtv._base.progress import progress_bar
from torchtv._base.tensors import in_transform, one_of, whole
from torchtv._base.warnings import recorded_warnings
from torchtv.calls.transforms import inside_the_graph, is_mapped, one_by_one, outside_the_graph
from torchtv.io.image import Image
from torchtv.models.fidelity import NOISES
from torchtv.models.plug_and_play import Denoiser, Learned
from torchtv.models.regularizers import Regularizer
from torchtv.operators.differences.gradient import Spacing
from torchtv.solvers.base import Solver
from torchtv.solvers.driver import Settings
from torchtv.typing import ArrayLike, GradientMode, Noise, RegularizerName, SolverName

P = ParamSpec("P")
R = TypeVar("R")
Bounds = tuple[float | torch.Tensor | None, float | torch.Tensor | None]


class SolveOptions(TypedDict, total=False):
    """The keywords that steer the solver; `TaskOptions` describes them."""

    strength: float
    init: ArrayLike | Image | None
    tol: float
    max_iter: int | None
    solver: Solver | SolverName | None
    gradient: GradientMode | None
    progress: bool
    callback: Callable[..., object] | None


class TaskOptions(SolveOptions, total=False):
    """The keywords that the tasks share. Annotate your own with `Unpack[TaskOptions]`.

    Keyword Args:
        sigma: The noise's standard deviation, which informs the weight; estimated if None.
        noise: The kind of noise, which sets the data term: "gaussian", "laplace", "impulse",
            "poisson", "uniform", or "rician" for magnitudes, whose sigma is that of the real part.
        gain: For Poisson noise, the image value of one photon; estimated if None.
        regularizer: A `Regularizer`, or a name in `torchtv.typing.RegularizerName`, such as "tgv".
            By default "lumachroma" for three channels and "tv" otherwise. "learned" improves on
            that result with the shipped network.
        mu: The weight of chrominance against luminance in "lumachroma".
        radius: In place of a weight, the largest residual allowed, in the norm of `noise`.
        confidence: A factor on each sample's residual, from 0 (ignored) to infinity (kept exactly).
        bounds: (lower, upper) for the result; either may be None.
        ndim: 1 for signals, 2 for images, 3 for volumes.
        spacing: The distance between samples on each axis.
        channel_axis: Where the channels are, if the shape should not decide.
        strength: A factor on the automatic weight: 2 smooths more, and 0.5 less.
        init: The image from which the solver starts, held as the result is.
        tol: The RMS distance to an exact minimiser that is good enough, as a share of the starting
            image's range. 0 runs exactly `max_iter` steps.
        max_iter: The most steps; a solve that ends there warns with `ConvergenceWarning`.
        solver: A solver or its name.
        gradient: "implicit" (the default), "unrolled" (the default with `tol=0`) or "checkpoint".
        progress: Whether to show a progress bar.
        callback: A function called with the solver's state after each step.
    """

    sigma: ArrayLike | None
    noise: Noise
    gain: ArrayLike | None
    regularizer: Regularizer | RegularizerName | None
    mu: ArrayLike | None
    radius: ArrayLike | None
    confidence: ArrayLike | None
    bounds: Bounds | None
    ndim: int
    spacing: Spacing
    channel_axis: int | None


class AllOptions(TaskOptions, total=False):
    """What a task's body receives. Its overloads name `return_info`, which sets their result."""

    return_info: bool


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of one call, checked and with their defaults; `TaskOptions` describes them.

    A learned regulariser is held as `prior`, and `regularizer` is then that of the convex result on
    which it improves. So a task states the same job with it as without.
    """

    sigma: ArrayLike | None = None
    noise: Noise = "gaussian"
    gain: ArrayLike | None = None
    regularizer: Regularizer | RegularizerName | None = None
    mu: ArrayLike | None = None
    radius: ArrayLike | None = None
    confidence: ArrayLike | None = None
    bounds: Bounds | None = None
    ndim: int = 2
    spacing: Spacing = None
    channel_axis: int | None = None
    strength: float = 1.0
    init: ArrayLike | Image | None = None
    tol: float = 1e-3
    max_iter: int | None = None
    solver: Solver | SolverName | None = None
    gradient: GradientMode | None = None
    progress: bool = False
    callback: Callable[..., object] | None = None
    return_info: bool = False
    prior: Learned | None = None

    def __post_init__(self) -> None:
        given = Learned() if self.regularizer == "learned" else self.regularizer
        if isinstance(given, Learned):
            vars(self).update(prior=given, regularizer=given.start)
        elif isinstance(given, list) and given and all(isinstance(own, Learned) for own in given):
            # `info.settings` has one for each image, if their first results' regularisers differ.
            vars(self).update(prior=given[0], regularizer=type(given)(own.start for own in given))
        one_of(self.noise, NOISES, "noise")
        if self.ndim not in (1, 2, 3):
            raise ValueError(f"ndim must be 1, 2 or 3, not {self.ndim!r}")
        if self.gain is not None and self.noise != "poisson":
            raise ValueError('gain belongs to noise="poisson"')
        if not (isinstance(self.strength, numbers.Real) and 0 < self.strength < math.inf):
            raise ValueError(f"strength must be a finite number above 0, not {self.strength!r}")
        self.settings()

    def settings(self) -> Settings:
        """The keywords that the driver takes."""
        if steps := getattr(self.regularizer, "fixed_steps", None):
            count = steps if self.max_iter is None else self.max_iter
            gradient = self.gradient or ("unrolled" if in_transform() else "checkpoint")
            return Settings(0, count, gradient, self.progress, self.callback)
        return Settings(self.tol, self.max_iter, self.gradient, self.progress, self.callback)

    def model(self) -> dict[str, Any]:
        """The keywords that models take."""
        names = ("regularizer", "mu", "noise", "confidence", "radius", "bounds", "spacing")
        level = {"sigma": self.sigma} if self.noise == "rician" else {}
        return {name: getattr(self, name) for name in names} | level


def task_with(*names: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """`task`, for one that takes only these of the keywords that shape a model."""
    return lambda function: task(function, (*names, *SolveOptions.__annotations__, "return_info"))


def task(function: Callable[P, R], only: tuple[str, ...] | None = None) -> Callable[P, R]:
    """Make `function(..., **keywords)` a task, which refuses unknown keywords and ignores autocast.

    `inspect.signature` and `help` then list the shared keywords, as they would its own.
    """
    written = inspect.signature(function)
    shared = {
        name: parameter
        for name, parameter in inspect.signature(Options).parameters.items()
        if name not in (*written.parameters, "prior") and (only is None or name in only)
    }
    signature = written.replace(parameters=[*[*written.parameters.values()][:-1], *shared.values()])
    names, positional = frozenset(signature.parameters), tuple(signature.parameters)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if unknown := [name for name in kwargs if name not in names]:
            raise TypeError(f"{function.__name__}() has no keyword {', '.join(sorted(unknown))}")
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return call(*args, **kwargs)
        if is_mapped(args, kwargs):
            return cast(R, one_by_one(call, args, kwargs))
        if torch.compiler.is_compiling() and kwargs.get("tol") != 0:
            return cast(R, outside_the_graph(function, args, kwargs))
        if torch.compiler.is_dynamo_compiling():
            given = {positional[at]: value for at, value in enumerate(args)} | kwargs
            route = inside_the_graph if _is_traceable(given) else outside_the_graph
            return cast(R, route(function, args, kwargs))
        if torch.compiler.is_compiling():
            return function(*args, **kwargs)
        if isinstance(kwargs.get("regularizer"), Denoiser):
            given = dict(zip(positional, args, strict=False)) | kwargs
            kwargs.update(_plugged_in(given, "weight" in names))
        shown = bool(kwargs.get("progress"))
        with one_call(), recorded_warnings() as said, progress_bar(shown):
            answer = function(*args, **kwargs)
        if isinstance(answer, tuple) and hasattr(answer[-1], "warnings"):
            return cast(R, (*answer[:-1], replace(answer[-1], warnings=said)))
        return answer

    vars(call).update(__signature__=signature, is_task=True)
    entries = re.split(r"\n(?= {4}\w+: )", inspect.getdoc(TaskOptions) or "")
    shown = [entry for entry in entries if entry.partition(":")[0].strip() in shared]
    call.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Keyword Args:", *shown])
    return call


def _plugged_in(arguments: dict[str, object], has_weight: bool) -> dict[str, object]:
    """The keywords that put a `Denoiser` in the learned prior's place, if the choice is free."""
    weight, steps = arguments.get("weight", "auto"), arguments.get("max_iter")
    is_free = all(arguments.get(name) is None for name in ("solver", "radius"))
    if not (has_weight and is_free and isinstance(weight, str) and weight == "auto") or steps == 0:
        return {}
    net = cast(Denoiser, arguments["regularizer"]).net
    prior = Learned(net) if steps is None else Learned(net, steps=whole(steps, "max_iter"))
    return {"regularizer": prior, "max_iter": None, "tol": arguments.get("tol") or Options.tol}


def _is_traceable(arguments: dict[str, object]) -> bool:
    """Whether a call of fixed length chooses nothing, and goes from tensors to one tensor."""
    extras = [arguments.get(name) for name in ("return_info", "callback", "progress", "tile")]
    weight = arguments.get("weight")
    extras.append(arguments.get("regularizer") == "learned")
    has_arrays = any(isinstance(value, np.ndarray) for value in arguments.values())
    return isinstance(weight, int | float | torch.Tensor) and not (any(extras) or has_arrays)


def is_task(function: object) -> bool:
    """Whether `task` made this function, or the one that it binds or wraps."""
    if isinstance(function, functools.partial):
        return is_task(function.func)
    return getattr(function, "is_task", False) is True
