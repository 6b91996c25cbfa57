"""What `tune` minimises: the error against a target, or Stein's estimate of it."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchtv import Problem
from torchtv.extend import (
    Job,
    Layout,
    Outcome,
    Weight,
    WeightRule,
    as_finite,
    is_task,
    probe,
    resolve_weight,
    stein_risk,
    take_image,
    take_values,
)
from torchtv.noise import estimate_sigma
from torchtv.solvers import Solution, resolve_solver
from torchtv.typing import ArrayLike
from unrolled.learned import Learned

Keywords = dict[str, Any]
"""For a function that is known only at run time."""

Objective = Callable[[dict[str, Tensor]], Tensor]
"""Maps the learned arguments to a loss in which 0.001 is a few thousandths of a decibel."""

_NUDGE = 0.2  # of the noise: small beside it, large beside a solve's error
_UNSEEN_BY_SURE = ("psf", "positions", "sigma", "pattern")


class Call:
    """A function with all its arguments but the first, some of which can be replaced by name."""

    def __init__(
        self, function: Callable[..., object], inputs: tuple[object, ...], keywords: Keywords
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, such as torchtv.denoise, not {function!r}")
        own = function.forward if isinstance(function, nn.Module) else function
        parameters = inspect.signature(own).parameters
        self.function, self.inputs, self.keywords = function, inputs, dict(keywords)
        self.takes = parameters.keys()
        self.is_task = is_task(function)
        if self.is_task and "gradient" in parameters:
            # Far from the best weight the implicit gradient's series is slow to converge.
            self.keywords.setdefault("gradient", "checkpoint")
        positional = [p.name for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
        self.places = {name: at for at, name in enumerate(positional[1 : 1 + len(inputs)])}
        self.arguments: Keywords = {name: inputs[at] for name, at in self.places.items()} | keywords

    def without(self, name: str) -> "Call":
        kept = {key: value for key, value in self.keywords.items() if key != name}
        return Call(self.function, self.inputs, kept)

    def take(self, data: ArrayLike) -> tuple[Tensor, Keywords]:
        """The data as a float tensor, and the keyword that keeps a NumPy array's layout."""
        tensor = take_values(data, "data", allow_nan=True)[0].detach().clone()
        if isinstance(data, Tensor) or tensor.ndim < 3 or "channel_axis" not in self.takes:
            return tensor, {}
        return tensor, {"channel_axis": self.as_image(data)[1].channel_axis}

    def as_image(self, data: ArrayLike, **options: Any) -> tuple[Tensor, Layout]:
        given = self.keywords | options
        ndim, axis = given.get("ndim", 2), given.get("channel_axis")
        return take_image(data, "data", ndim, axis, allow_nan=True)

    def __call__(self, data: Tensor, values: Keywords) -> Tensor | Solution:
        """The function's result; if that is a problem, its solution."""
        inputs, keywords = list(self.inputs), self.keywords | values
        for name in self.places.keys() & values.keys():
            inputs[self.places[name]] = keywords.pop(name)
        result = self.function(data, *inputs, **keywords)
        if isinstance(result, Problem):
            return resolve_solver(None, result)(result)
        result = result[0] if isinstance(result, tuple) else result
        if not isinstance(result, Tensor):
            raise TypeError(f"function must return a tensor or a Problem, not {type(result)}")
        return result


@dataclass(frozen=True)
class _Watched(WeightRule):
    """Stands for a task's weight and keeps its solution: the result alone may be a crop."""

    weight: Weight
    layout: Layout
    seen: list[Solution] = field(default_factory=list)

    def solve(self, job: Job) -> Outcome:
        outcome = resolve_weight(self.weight, job, self.layout).solve(job)
        self.seen.append(outcome.solution)
        return outcome


def supervised_objective(call: Call, data: ArrayLike, target: ArrayLike) -> Objective:
    """The mean over images of the logarithm of the squared error."""
    tensor, layout = call.take(data)
    answer = take_values(target, "target")[0].detach().clone()

    def objective(values: dict[str, Tensor]) -> Tensor:
        outcome, wanted = call(tensor, layout | values), answer
        result = outcome.result if isinstance(outcome, Solution) else outcome
        if wanted.shape != result.shape and wanted.ndim > 2 and not isinstance(target, Tensor):
            wanted = wanted.movedim(-1, -3)  # channels that the task made
        if wanted.shape != result.shape:
            raise ValueError(
                f"target has shape {tuple(answer.shape)}, but the result {tuple(result.shape)}"
            )
        squares = (result - wanted.to(result.device)).abs().square()
        errors = squares.flatten(1).mean(1) if squares.ndim >= 4 else squares.mean()
        return (errors + torch.finfo(errors.dtype).tiny).log().mean()

    return objective


def stein_objective(call: Call, data: ArrayLike, names: Collection[str]) -> Objective:
    """Stein's estimate of the error of A u, as a share of the noise's power, less a constant."""
    _check_stein(call, names)
    tensor, layout = call.take(data)
    noise = _sigma(call, tensor, layout) * probe(tensor).sgn()
    if "sigma" not in call.takes:
        call = call.without("sigma")

    def objective(values: dict[str, Tensor]) -> Tensor:
        prediction, measured, known = _predict(call, tensor, layout | values)
        nudged, moved, _ = _predict(call, tensor + _NUDGE * noise, layout | values)
        # Read back from the data term, the noise has the layout of the prediction.
        draw, response = (moved - measured) / _NUDGE, (nudged - prediction) / _NUDGE
        power = (known * draw.abs().square()).flatten(1).sum(1)
        return (stein_risk(measured, prediction, response, draw, known) / power).mean()

    return objective


def _predict(call: Call, data: Tensor, values: Keywords) -> tuple[Tensor, Tensor, Tensor | float]:
    """The data that the result predicts, the data itself, and which samples count; all batches."""
    if call.is_task and "weight" in call.takes:
        given = call.arguments | values
        ndim = given.get("ndim", 2)
        layout = Layout(ndim, data.ndim - ndim, given.get("channel_axis"), data.dtype, False)
        watched = _Watched(given.get("weight", "auto"), layout)
        call(data, values | {"weight": watched})
        outcome: Tensor | Solution = watched.seen[-1]
    else:
        outcome = call(data, values)
    if isinstance(outcome, Solution):
        fit: Any = outcome.problem.fit
        confidence = getattr(fit.functional, "confidence", None)
        known = 1.0 if confidence is None else (confidence > 0).to(confidence.dtype)
        return fit.operator(outcome.x), fit.functional.target, known
    if outcome.shape != data.shape:
        raise ValueError(
            "with no target, function must be a task, a model or a denoiser, but it maps "
            f"shape {tuple(data.shape)} to {tuple(outcome.shape)}"
        )
    return (outcome, data, 1.0) if data.ndim >= 4 else (outcome[None], data[None], 1.0)


def _check_stein(call: Call, names: Collection[str]) -> None:
    if unseen := [name for name in names if name in _UNSEEN_BY_SURE]:
        raise ValueError(f"the data alone cannot tell the right {unseen[0]}: give a target")
    if call.keywords.get("noise", "gaussian") != "gaussian":
        raise ValueError(
            'with no target the noise must be Gaussian: give one, or use weight="auto"'
        )
    if call.keywords.keys() & {"radius", "tile"}:
        raise ValueError("with no target, tune takes neither radius nor tile: leave them out")
    if isinstance(call.function, Learned) and call.function.task != "denoise":
        raise ValueError(f"a learned {call.function.task} can be tuned only with a target")


def _sigma(call: Call, data: Tensor, layout: Keywords) -> Tensor:
    """The noise level, as given or estimated, shaped to multiply the data."""
    if (given := call.keywords.get("sigma")) is not None:
        sigma = as_finite(given, "sigma").detach().flatten().to(data.device, data.real.dtype)
    elif call.arguments.keys() & {"positions", "pattern", "operator"}:
        raise ValueError("with no target, give sigma: it cannot be estimated from such data")
    else:
        batch = call.as_image(data, **layout)[0]
        valid = ~batch.isnan() if batch.isnan().any() else None
        sigma = estimate_sigma(batch.nan_to_num(), batch.ndim - 2, valid)
    if len(sigma) not in (1, len(data)) or not (sigma > 0).all():
        raise ValueError(
            "with no target, sigma must be above 0, as one number or one for each image, "
            f"but it is {sigma.tolist()}"
        )
    return sigma.reshape(-1, *[1] * (data.ndim - 1))
