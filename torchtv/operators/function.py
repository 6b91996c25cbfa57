"""The `torch.autograd.Function` through which every operator and adjoint is applied."""

from typing import Any, Protocol

import torch
from torch import Tensor

from torchtv._base.tensors import in_transform


class Rules(Protocol):
    """What an operator writes by hand; see `Operator`."""

    def _forward(self, x: Tensor, /, *tensors: Any) -> Tensor: ...
    def _adjoint(self, y: Tensor, /, *tensors: Any) -> Tensor: ...
    def _derivative(self, x: Tensor, y: Tensor, /, *tensors: Any) -> tuple[Tensor, ...]: ...


def apply(rules: Rules, adjoint: bool, x: Tensor, *tensors: Tensor) -> Tensor:
    if torch.compiler.is_compiling():
        return CompilableFunction.apply(rules, adjoint, x, *tensors)
    # With nothing to record, autograd's wrapper would cost as much as a small image's arithmetic.
    is_recorded = torch.is_grad_enabled() or in_transform() or torch.jit.is_tracing()
    call = LinearFunction.apply if is_recorded else LinearFunction.forward
    return call(rules, adjoint, x, *tensors)


class LinearFunction(torch.autograd.Function):
    """The backward of an operator is its adjoint and the reverse, so any order works."""

    @staticmethod
    def forward(rules: Rules, adjoint: bool, x: Tensor, *tensors: Tensor) -> Tensor:
        y = _evaluate(rules, adjoint, x, *tensors)
        # A result that is a view of the input could not be changed in place afterwards.
        return y.clone() if y is x or y._base is not None else y

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _save(ctx, *inputs)
        ctx.save_for_forward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return _pull_back(ctx, grad)

    @staticmethod
    def jvp(ctx: Any, _rules: None, _adjoint: None, dx: Tensor, *tangents: Tensor) -> Tensor:
        output, x, *tensors = ctx.saved_tensors
        dy = apply(ctx.rules, ctx.adjoint, dx, *tensors)
        if not tensors:
            return dy

        # The derivative is linear in the cotangent, and its transpose is the tangent.
        def derivative(grad: Tensor) -> tuple[Tensor, ...]:
            return ctx.rules._derivative(*((grad, x) if ctx.adjoint else (x, grad)), *tensors)

        transpose = torch.func.vjp(derivative, torch.zeros_like(output))[1]
        return dy + transpose(tangents)[0]

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int | None, ...], rules: Rules, adjoint: bool, *inputs: Tensor
    ) -> tuple[Tensor, int]:
        # One at a time: fused kernels and users' functions know nothing of the extra axis.
        def member(index: int) -> list[Tensor]:
            pairs = zip(inputs, in_dims[2:], strict=True)
            return [tensor if dim is None else tensor.select(dim, index) for tensor, dim in pairs]

        return torch.stack([apply(rules, adjoint, *member(i)) for i in range(info.batch_size)]), 0


class CompilableFunction(torch.autograd.Function):
    """The same for `torch.compile`, which refuses a Function that defines `jvp`."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        # Dynamo leaves `ctx` out if it counts as many arguments as parameters. Here are too few.
        _save(ctx, *inputs)
        return _evaluate(*inputs).clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return _pull_back(ctx, grad)


def _evaluate(rules: Rules, adjoint: bool, x: Tensor, *tensors: Tensor) -> Tensor:
    rule = rules._adjoint if adjoint else rules._forward
    if x.ndim > 1 and len(x) == 0 and all(tensor.numel() for tensor in tensors):
        # FFTs refuse an empty batch, so one blank image tells the shape of the result.
        return rule(x.new_zeros(1, *x.shape[1:]), *tensors)[:0]
    return rule(x, *tensors)


def _save(ctx: Any, rules: Rules, adjoint: bool, x: Tensor, *tensors: Tensor) -> None:
    ctx.rules, ctx.adjoint, ctx.real_input = rules, adjoint, not x.is_complex()
    # Only the derivative by the operator's own tensors needs the input kept alive.
    learned = [tensor for tensor in tensors if tensor.requires_grad]
    ctx.save_for_backward(x if learned else None, *tensors)


def _pull_back(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    x, *tensors = ctx.saved_tensors
    by_input, by_tensors = None, (None,) * len(tensors)
    if ctx.needs_input_grad[2]:
        by_input = apply(ctx.rules, not ctx.adjoint, grad, *tensors)
        if ctx.real_input and by_input.is_complex():
            by_input = by_input.real
    if x is not None and x.numel():
        by_tensors = ctx.rules._derivative(*((grad, x) if ctx.adjoint else (x, grad)), *tensors)
    return None, None, by_input, *by_tensors
