"""The keywords that all tasks share, declared once."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ParamSpec

import torch

from torchtv._tensors import one_of
from torchtv.models.fidelity import NOISES
from torchtv.models.regularizers import Regularizer
from torchtv.operators.differences.gradient import Spacing
from torchtv.solvers.core.base import Solver
from torchtv.solvers.core.driver import Settings

P = ParamSpec("P")


@dataclass(frozen=True, kw_only=True)
class Options:
    """Keywords of every task:

    sigma: The noise's standard deviation, which informs the choice of weight; estimated if None.
    noise: "gaussian", "laplace", "impulse", "uniform" or "poisson": the data term.
    gain: For Poisson noise, the image value of one photon; estimated if None.
    regularizer: "tv", "channelwise", "anisotropic", "nuclear", "lumachroma", "huber", "tgv", "h1",
        or an object. By default "lumachroma" for three channels and "tv" otherwise.
    mu: The weight of chrominance against luminance in "lumachroma".
    radius: In place of a weight, the largest residual allowed, in the norm of `noise`.
    confidence: A factor on each sample's residual, from 0 (ignored) to infinity (kept exactly).
    bounds: (lower, upper) for the result; either may be None.
    ndim: 1 for signals, 2 for images, 3 for volumes.
    spacing: The distance between samples on each axis.
    channel_axis: Where the channels are, if the shape should not decide.
    tol: The RMS distance to an exact minimiser that is good enough, as a share of the starting
        image's range. 0 runs exactly `max_iter` steps.
    max_iter: The most steps; a solve that ends there warns with `ConvergenceWarning`.
    solver: A solver or its name.
    gradient: "implicit" (the default), "unrolled" (the default with `tol=0`) or "checkpoint".
    progress: Whether to show a progress bar.
    callback: A function called with the solver's state after each step.
    return_info: Whether to return `(result, info)`.
    """

    sigma: Any = None
    noise: str = "gaussian"
    gain: Any = None
    regularizer: Regularizer | str | None = None
    mu: Any = None
    radius: Any = None
    confidence: Any = None
    bounds: tuple[float | None, float | None] | None = None
    ndim: int = 2
    spacing: Spacing = None
    channel_axis: int | None = None
    tol: float = 1e-3
    max_iter: int | None = None
    solver: Solver | str | None = None
    gradient: str | None = None
    progress: bool = False
    callback: Callable[[Any], Any] | None = None
    return_info: bool = False

    def __post_init__(self) -> None:
        one_of(self.noise, NOISES, "noise")
        if self.ndim not in (1, 2, 3):
            raise ValueError(f"ndim must be 1, 2 or 3, not {self.ndim!r}")
        if self.gain is not None and self.noise != "poisson":
            raise ValueError('gain belongs to noise="poisson"')
        self.settings()

    def settings(self) -> Settings:
        """The keywords that the driver takes."""
        return Settings(self.tol, self.max_iter, self.gradient, self.progress, self.callback)

    def model(self) -> dict[str, Any]:
        """The keywords that models take."""
        names = ("regularizer", "mu", "noise", "confidence", "radius", "bounds", "spacing")
        return {name: getattr(self, name) for name in names}


def task_with(*names: str) -> Callable[[Callable[P, Any]], Callable[P, Any]]:
    """`task`, for one that takes only these of the keywords that shape a model."""
    solving = ("tol", "max_iter", "solver", "gradient", "progress", "callback", "return_info")
    return lambda function: task(function, (*names, *solving))


def task(function: Callable[P, Any], only: tuple[str, ...] | None = None) -> Callable[P, Any]:
    """Make `function(..., **options)` a task: it shows the shared keywords and ignores autocast."""
    own = list(inspect.signature(function).parameters.values())[:-1]
    shared = [
        p
        for p in inspect.signature(Options).parameters.values()
        if p.name not in {q.name for q in own} and (only is None or p.name in only)
    ]
    signature = inspect.Signature([*own, *shared], return_annotation=Any)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> Any:
        if unknown := kwargs.keys() - signature.parameters.keys():
            raise TypeError(f"{function.__name__}() has no keyword {', '.join(sorted(unknown))}")
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return call(*args, **kwargs)
        return function(*args, **kwargs)

    call.__signature__ = signature  # type: ignore[attr-defined]
    entries = re.split(r"\n(?=\w+: )", inspect.getdoc(Options) or "")
    shown = [entries[0], *[e for e in entries[1:] if e.partition(":")[0] in signature.parameters]]
    call.__doc__ = "\n".join([inspect.getdoc(function) or "", "", *shown])
    return call
