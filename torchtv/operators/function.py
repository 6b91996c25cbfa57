"""The `torch.autograd.Function` through which every operator and adjoint is applied."""

from typing import Any, Protocol

import torch
from torch import Tensor


class Rules(Protocol):
    """What an operator writes by hand; see `Operator`."""

    def _forward(self, x: Tensor, /, *tensors: Any) -> Tensor: ...
    def _adjoint(self, y: Tensor, /, *tensors: Any) -> Tensor: ...
    def _derivative(self, x: Tensor, y: Tensor, /, *tensors: Any) -> tuple[Tensor, ...]: ...


def apply(rules: Rules, adjoint: bool, x: Tensor, *tensors: Tensor) -> Tensor:
    # Dynamo refuses a Function that defines `jvp`.
    function = LinearFunction if torch.compiler.is_compiling() else TransformableFunction
    return function.apply(rules, adjoint, x, *tensors)


class LinearFunction(torch.autograd.Function):
    """The backward of an operator is its adjoint and the reverse, so any order works."""

    @staticmethod
    def forward(rules: Rules, adjoint: bool, x: Tensor, *tensors: Tensor) -> Tensor:
        y = rules._adjoint(x, *tensors) if adjoint else rules._forward(x, *tensors)
        # A result that is a view of the input could not be changed in place afterwards.
        return y.clone() if y is x or y._base is not None else y

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.rules, ctx.adjoint, x, *tensors = inputs
        ctx.real_input = not x.is_complex()
        # Only the derivative by the operator's own tensors needs the input kept alive.
        ctx.save_for_backward(x if any(ctx.needs_input_grad[3:]) else None, *tensors)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, *tensors = ctx.saved_tensors
        by_input, by_tensors = None, (None,) * len(tensors)
        if ctx.needs_input_grad[2]:
            by_input = apply(ctx.rules, not ctx.adjoint, grad, *tensors)
            if ctx.real_input and by_input.is_complex():
                by_input = by_input.real
        if any(ctx.needs_input_grad[3:]):
            by_tensors = ctx.rules._derivative(*((grad, x) if ctx.adjoint else (x, grad)), *tensors)
        return None, None, by_input, *by_tensors


class TransformableFunction(LinearFunction):
    """Adds forward-mode derivatives and `torch.func.vmap`."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        LinearFunction.setup_context(ctx, inputs, output)
        ctx.save_for_forward(output, *inputs[2:])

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
