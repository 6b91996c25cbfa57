"""A classical solver, stopped after a fixed number of steps, as a trainable network."""

import copy
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchtv import Problem, Regularizer, models
from torchtv.extend import (
    as_finite,
    check_fit,
    checkpointed,
    inside_the_graph,
    readable,
    take_image,
    whole,
)
from torchtv.operators import Operator
from torchtv.solvers import ChambollePock, Solver, resolve_solver
from torchtv.typing import Array, ArrayLike, SolverName
from unrolled.keywords import DEFAULT_LEARNED, learned_names

_IMAGE_MODELS = (models.denoising, models.deblurring, models.inpainting, models.demosaicing)
_BUILT_IN = tuple(getattr(models, name) for name in models.__all__)


class Unrolled(nn.Module):
    """`steps` steps of a solver on a model, with the weight and the step sizes as parameters.

    `net(*inputs, **keywords)` solves `model(*inputs, **keywords)` with the learned values added.
    Untrained, it equals the solver run with `tol=0, max_iter=steps`. The parameters are logarithms,
    which keeps the values positive; `schedule()` gives the values.

    Args:
        model: A function that returns a `Problem`: one of `torchtv.models`, or your own. Those of
            `torchtv.models` whose input is an image take it in any form that the tasks do.
        solver: A solver or its name; by default the one that suits the problem.
        shared: Use one set of values for all steps.
        convergent: Keep the step sizes within the range where the solver converges.
        checkpoint: Keep about √steps states for the backward pass, and compute the rest again.
        learn: The keywords to learn; by default whichever of `weight` and `mu` are given.
        ndim: For those image models, 1 for signals or 3 for volumes.
        keywords: For the model. One that is a module stands for its output on the first input,
            and is trained with the rest. If that input is no picture, as k-space or a sinogram, a
            module for `weight` or `mu` is given the first estimate of the image, or its magnitude.
            A list as `regularizer` has one for each step.
    """

    def __init__(
        self,
        model: Callable[..., Problem],
        steps: int,
        *,
        solver: Solver | SolverName | None = None,
        shared: bool = False,
        convergent: bool = False,
        checkpoint: bool = False,
        learn: str | Collection[str] | None = None,
        ndim: int = 2,
        **keywords: object,
    ) -> None:
        super().__init__()
        if not callable(model):
            raise TypeError(f"model must be a function such as models.denoising, not {model!r}")
        steps = whole(steps, "steps")
        self.model, self.steps, self.solver, self.ndim = model, steps, solver, ndim
        self.convergent, self.checkpoint = convergent, checkpoint
        sets = 1 if shared else steps
        self.log_steps = nn.Parameter(torch.zeros(sets, 2))
        self.log_values, self.predictors = nn.ParameterDict(), nn.ModuleDict()
        self.given, self.held = nn.ParameterDict(), nn.ModuleDict()
        self.constants: dict[str, object] = {}
        learned = learned_names(learn, keywords)
        for name, value in keywords.items():
            if isinstance(value, nn.Module) and _is_operator(value):
                self.held[name] = value
            elif name == "regularizer" and isinstance(value, list | tuple):
                self.held[name] = _EachStep(value, steps)
            elif isinstance(value, nn.Module):
                self.predictors[name] = value
            elif name in learned:
                self.log_values[name] = _logarithms(value, name, sets)
            elif isinstance(value, nn.Parameter):
                self.given[name] = value
            elif isinstance(value, Regularizer) and (holder := _Holder.of(value)):
                self.held[name] = holder
            else:
                self.constants[name] = value

    def schedule(self) -> dict[str, Tensor]:
        """Each learned keyword and the "primal" and "dual" step factors, with a row for each step.

        With `convergent`, the factors are as they stand before a solver's limit is applied.
        """
        values = {name: logs.exp() for name, logs in self.log_values.items()}
        values["primal"], values["dual"] = self.log_steps.exp().unbind(1)
        return {name: rows.expand(self.steps, *rows.shape[1:]) for name, rows in values.items()}

    def forward(self, data: ArrayLike, *inputs: object, **keywords: Any) -> Array:
        if torch.compiler.is_dynamo_compiling() and isinstance(data, Tensor):
            return inside_the_graph(_call, (self, data, *inputs), keywords)
        device = data.device.type if isinstance(data, Tensor) else "cpu"
        with torch.autocast(device if device == "cuda" else "cpu", enabled=False):
            model = _unbound(self.model)
            if model not in _IMAGE_MODELS:
                return self._solve(data, inputs, keywords)
            axis, has_holes = keywords.pop("channel_axis", None), model is models.inpainting
            batch, layout = take_image(data, "image", self.ndim, axis, allow_nan=has_holes)
            return layout.give(self._solve(batch, inputs, keywords))

    def _solve(
        self, data: ArrayLike, inputs: tuple[object, ...], keywords: dict[str, object]
    ) -> Tensor:
        problem_at = self._problems(data, inputs, keywords)
        first = problem_at(0)
        solver = resolve_solver(self.solver, first, fixed=True)
        check_fit(solver, first)
        factors = self._factors(solver, first).to(first.start.device, first.start.real.dtype)

        def step(numbered: tuple[int, Any]) -> tuple[int, Any]:
            k, state = numbered
            return k + 1, solver.scaled(*factors[k]).fused_step(problem_at(k), state)

        numbered = 0, solver.init(first)
        if self.checkpoint and torch.is_grad_enabled():
            numbered = checkpointed(step, None)(numbered, self.steps, np.ones(1, bool))
        else:
            for _ in range(self.steps):
                numbered = step(numbered)
        result = first.output(first.within_bounds(numbered[1].x))
        if readable(result) and not result.isfinite().all():
            raise FloatingPointError(
                "the steps made NaN or infinity: lower the learning rate, or use convergent=True"
            )
        return result

    def _problems(
        self, data: ArrayLike, inputs: tuple[object, ...], keywords: dict[str, object]
    ) -> Callable[[int], Problem]:
        """The function from a step's number to its problem."""
        if twice := keywords.keys() & {*self.log_values, *self.predictors}:
            raise TypeError(f"{', '.join(sorted(twice))} is learned, so a call cannot give it")
        held = {name: m() if isinstance(m, _Holder) else m for name, m in self.held.items()}
        fixed = {**self.constants, **self.given, **held, **keywords}
        fixed |= self._predicted(data, inputs, fixed)
        values: dict[str, Any] = {name: logs.exp() for name, logs in self.log_values.items()}
        if isinstance(each := fixed.get("regularizer"), _EachStep):
            del fixed["regularizer"]
            values["regularizer"] = each()
        first = self.model(data, *inputs, **fixed, **{name: v[0] for name, v in values.items()})
        if not isinstance(first, Problem):
            raise TypeError(
                f"model must return a Problem, not {type(first).__name__}: "
                "give models.denoising, say, in place of torchtv.denoise"
            )
        # Only the built-in models are known to put these two unchanged into their penalties.
        replaceable = _unbound(self.model) in _BUILT_IN and values.keys() <= {*DEFAULT_LEARNED}

        def problem_at(k: int) -> Problem:
            if k == 0 or all(len(rows) == 1 for rows in values.values()):
                return first
            own = {name: rows[k % len(rows)] for name, rows in values.items()}
            if replaceable:
                return first.replace(**own)
            problem = self.model(data, *inputs, **fixed, **own)
            if "regularizer" in own and _variables(problem) != _variables(first):
                raise ValueError(
                    f"the regularizer of step {k} has other variables than the first, so it cannot "
                    "go on from them: give regularisers of one kind, such as one Denoiser a step"
                )
            return problem

        return problem_at

    def _predicted(
        self, data: ArrayLike, inputs: tuple[object, ...], fixed: dict[str, object]
    ) -> dict[str, Tensor]:
        """The outputs of the modules that stand for keywords."""
        image = data
        if _unbound(self.model) is models.restoring and self.predictors.keys() & DEFAULT_LEARNED:
            operator = {k: v for k, v in fixed.items() if k == "operator"}
            problem = self.model(data, *inputs, weight=1.0, **operator)
            start = problem.output(problem.start)
            if start.is_complex() or start.shape != problem.target.shape:
                image = start.abs() if start.is_complex() else start
        return {
            name: predictor(image if name in DEFAULT_LEARNED else data)
            for name, predictor in self.predictors.items()
        }

    def _factors(self, solver: Solver, problem: Problem) -> Tensor:
        """The primal and dual factors of each step, `(steps, 2)`."""
        logs: Tensor = self.log_steps
        if self.convergent:
            # Chambolle-Pock bounds only their product. A reflection at the bound, unlike a clip,
            # leaves the gradient alive on both sides.
            trades = isinstance(solver, ChambollePock) and not solver.split(problem).smooth
            logs = logs - (logs.sum(1, keepdim=True).relu() if trades else 2 * logs.relu())
        return logs.exp().expand(self.steps, 2)

    def extra_repr(self) -> str:
        return f"{getattr(self.model, '__name__', 'model')}, steps={self.steps}"


class _Holder(nn.Module):
    """A regulariser's parameters and modules, so that they train, move and are saved with a net."""

    def __init__(
        self, regularizer: Regularizer, parts: dict[str, nn.Module | nn.Parameter]
    ) -> None:
        super().__init__()
        self.regularizer, self.names = regularizer, tuple(parts)
        for name, part in parts.items():
            setattr(self, name, part)

    @classmethod
    def of(cls, regularizer: Regularizer) -> "_Holder | None":
        parts = {
            k: v for k, v in vars(regularizer).items() if isinstance(v, nn.Module | nn.Parameter)
        }
        return cls(regularizer, parts) if parts else None

    def forward(self) -> Regularizer:
        twin = copy.copy(self.regularizer)
        vars(twin).update({name: getattr(self, name) for name in self.names})
        return twin


class _EachStep(nn.ModuleDict):
    """One regulariser for each step. Those with something to learn are held under their number."""

    def __init__(self, regularizers: Sequence[Regularizer | str], steps: int) -> None:
        if len(regularizers) != steps:
            raise ValueError(
                f"regularizer must list one for each of {steps} steps, not {len(regularizers)}"
            )
        super().__init__()
        self.regularizers = tuple(regularizers)
        for k, own in enumerate(regularizers):
            if isinstance(own, Regularizer) and (holder := _Holder.of(own)):
                self[str(k)] = holder

    def forward(self) -> list[Regularizer | str]:
        return [self[str(k)]() if str(k) in self else r for k, r in enumerate(self.regularizers)]


def _is_operator(module: nn.Module) -> bool:
    """Ours, or a deepinv physics."""
    return isinstance(module, Operator) or hasattr(module, "A_adjoint")


def _variables(problem: Problem) -> list[object]:
    """What a solver's state is shaped by."""
    return [problem.start.shape, *(type(term.operator) for term in problem.terms)]


def _call(net: Unrolled, data: Tensor, *inputs: object, **keywords: object) -> Array:
    return net.forward(data, *inputs, **keywords)


def _logarithms(value: object, name: str, sets: int) -> nn.Parameter:
    """One copy of log(value) for each set of parameters."""
    tensor = as_finite(value, name).detach()
    if tensor.is_complex() or not (tensor > 0).all():
        raise ValueError(f"{name} must be above 0 to be learned; leave it out of `learn` to fix it")
    dtype = tensor.dtype if isinstance(value, Tensor) else torch.get_default_dtype()
    return nn.Parameter(tensor.log().to(dtype).expand(sets, *tensor.shape).clone())


def _unbound(model: Callable[..., Problem]) -> Callable[..., Problem]:
    return _unbound(model.func) if isinstance(model, functools.partial) else model
