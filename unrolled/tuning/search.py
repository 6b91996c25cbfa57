"""Choosing a function's continuous parameters by backpropagation."""

import warnings
from collections.abc import Callable, Collection, Sequence
from typing import TypeGuard

import torch
from torch import Tensor

from torchtv import ConvergenceWarning
from torchtv.extend import as_finite, whole
from torchtv.typing import ArrayLike
from unrolled.keywords import DEFAULT_LEARNED, learned_names
from unrolled.tuning.objectives import Call, Objective, stein_objective, supervised_objective

_FIRST_STEP, _LONGEST_STEP, _SETTLED = 0.5, 1.0, 0.003  # in the logarithm of a positive value
_SIGNED_UNIT = 0.2  # of a signed value's size, or of a pixel for positions
_ROUGH_TRIALS, _ROUGH_STEPS = 8, 60
_PATIENCE, _GAIN = 10, 2e-4  # stop when so many trials gain less than about 0.001 dB


def tune(
    function: Callable[..., object],
    data: ArrayLike,
    /,
    *inputs: object,
    target: ArrayLike | None = None,
    learn: str | Collection[str] | None = None,
    signed: Collection[str] = (),
    max_trials: int = 300,
    **keywords: object,
) -> dict[str, Tensor]:
    """The values of some keywords at which `function(data, *inputs, **keywords)` errs least.

    The keywords' given values are the start, which may be far off. Each entry moves by the sign
    of its gradient (Rprop), so there is no learning rate, and the search stops by itself.

    Args:
        function: A task, a model, or any differentiable function that returns an image.
        data: Its first input. With a list of inputs, of any sizes, `target` is a list too.
        target: The right answer; the mean PSNR is maximised. Without it, Stein's unbiased risk
            estimate is minimised, for white Gaussian noise of the level `sigma=`, which is
            estimated if not given. A function that is neither a task nor a model must then be a
            denoiser, and receives `sigma` only if its signature names it.
        learn: The arguments to adjust; by default whichever of `weight` and `mu` are given.
        signed: Those that may change sign. So may `positions`, and any that start negative
            somewhere or zero everywhere. The others stay positive.
        max_trials: The most evaluations, after a few rough ones; a search that ends there warns.

    Returns:
        The best values found for the learned arguments, ready to pass as keywords.
    """
    max_trials = whole(max_trials, "max_trials")
    call = Call(function, inputs, keywords)
    names = learned_names(learn, call.arguments)
    if not names:
        raise ValueError("nothing to tune: give a start such as weight=0.05, or name it in `learn`")
    signed = {"positions", *([signed] if isinstance(signed, str) else signed)}
    with torch.inference_mode(False), torch.enable_grad():
        unknowns = {name: _Unknown(name, call.arguments[name], name in signed) for name in names}
        step = _FIRST_STEP
        if call.is_task and not keywords.keys() & {"tol", "max_iter"}:
            # Far from the best weight a solve can take thousands of steps, and a few tell the way.
            rough = Call(function, inputs, keywords | {"tol": 0, "max_iter": _ROUGH_STEPS})
            _search(_objectives(rough, data, target, names), unknowns, _ROUGH_TRIALS, step)
            step /= 4
        if not _search(_objectives(call, data, target, names), unknowns, max_trials, step):
            message = f"tune was still improving after max_trials={max_trials}; raise it"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    best = {name: unknown.value().detach() for name, unknown in unknowns.items()}
    if call.is_task and "psf" in best:  # the task normalises it, so its sum has drifted freely
        axes = tuple(range(-call.keywords.get("ndim", 2), 0))
        best["psf"] = best["psf"] / best["psf"].sum(axes, keepdim=True)
    return best


class _Unknown:
    """A value, as a function of an `offset` from its start in which a step of 1 is a long one."""

    def __init__(self, name: str, start: object, signed: bool) -> None:
        if isinstance(start, str):
            raise TypeError(f"{name} must start from a number or an array, not from {start!r}")
        value = as_finite(start, name).detach().clone()
        if value.is_complex() or value.numel() == 0:
            raise TypeError(f"{name} must be real and not empty to be tuned")
        if name in DEFAULT_LEARNED and (value.min() < 0 or not value.any()):
            raise ValueError(f"{name} must start above 0 to be tuned")
        self.is_positive = not signed and bool(value.min() >= 0 and value.any())
        self.start = value
        if self.is_positive:  # no factor would move a zero
            self.start = torch.where(value == 0, 1e-3 * value.max(), value)
        size = 1.0 if name == "positions" else float(value.square().mean().sqrt()) or 1.0
        self.unit = _SIGNED_UNIT * size
        if isinstance(start, int | float):
            self.start = self.start.to(torch.get_default_dtype())
        self.offset = torch.zeros_like(self.start, requires_grad=True)

    def value(self) -> Tensor:
        if self.is_positive:
            return self.start * self.offset.exp()
        return self.start + self.unit * self.offset


def _objectives(
    call: Call, data: ArrayLike, target: ArrayLike | None, names: list[str]
) -> list[Objective]:
    if target is None:
        return [stein_objective(call, each, names) for each in (data if _is_list(data) else [data])]
    if not (_is_list(data) and _is_list(target)):
        return [supervised_objective(call, data, target)]
    if len(target) != len(data):
        raise ValueError(f"{len(data)} inputs, but {len(target)} in target")
    return [supervised_objective(call, *pair) for pair in zip(data, target, strict=True)]


def _search(
    objectives: list[Objective], unknowns: dict[str, _Unknown], trials: int, first_step: float
) -> bool:
    """Move the unknowns to the best place found, and tell whether the search settled."""
    offsets = [unknown.offset for unknown in unknowns.values()]
    optimiser = torch.optim.Rprop(offsets, first_step, step_sizes=(1e-6, _LONGEST_STEP))
    least: list[float] = []
    best, settled = offsets, False
    while len(least) < trials and not settled:
        loss, before = _evaluate(objectives, unknowns), [x.detach().clone() for x in offsets]
        best = before if not least or loss < least[-1] else best
        least.append(min([loss, *least[-1:]]))
        optimiser.step()
        if all(map(torch.equal, before, offsets)):
            optimiser.step()  # Rprop rests after an overshoot; the gradient there is known
        longest = max(float(optimiser.state[offset]["step_size"].max()) for offset in offsets)
        stalled = len(least) > _PATIENCE and least[-1 - _PATIENCE] - least[-1] < _GAIN
        settled = longest < _SETTLED or stalled
    for offset, value in zip(offsets, best, strict=True):
        offset.detach().copy_(value)
    return settled


def _evaluate(objectives: list[Objective], unknowns: dict[str, _Unknown]) -> float:
    """The mean loss, leaving its gradient on the offsets. One example is in memory at a time."""
    offsets, total = [unknown.offset for unknown in unknowns.values()], 0.0
    for offset in offsets:
        offset.grad = None
    for objective in objectives:
        loss = objective({name: unknown.value() for name, unknown in unknowns.items()})
        if loss.requires_grad:
            loss.backward(inputs=offsets)
        total += float(loss.detach())
        for name, unknown in unknowns.items():
            if unknown.offset.grad is None:
                raise ValueError(f"no gradient reaches {name}: use it in torch operations only")
            if not (loss.isfinite() and unknown.offset.grad.isfinite().all()):
                raise ValueError(f"the error or its gradient by {name} is not finite")
    return total / len(objectives)


def _is_list(value: object) -> TypeGuard[Sequence[ArrayLike]]:
    """Whether this is a list of arrays, rather than one array written as nested lists."""
    return isinstance(value, list | tuple) and bool(value) and getattr(value[0], "ndim", 0) > 0
