"""Tasks and networks under `vmap`, `torch.compile` and `torch.export`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten


class _Batch(Protocol):
    batch_size: int


def is_mapped(*arguments: object) -> bool:
    """Whether the innermost transform on these arguments is a `vmap`."""
    if torch.compiler.is_compiling() or not torch._C._are_functorch_transforms_active():
        return False
    leaves = (leaf for leaf in tree_leaves(arguments) if isinstance(leaf, Tensor))
    return any(map(torch._C._functorch.is_batchedtensor, leaves))


def one_by_one(
    function: Callable[..., object], args: Sequence[object], kwargs: Mapping[str, object]
) -> object:
    """`function` on each member of a `vmap` in turn, so that it may read values and stop early."""
    if kwargs.get("return_info"):
        raise ValueError("vmap cannot batch an Info; give the images as one batch instead")
    leaves, shape = tree_flatten((args, kwargs))

    def on_leaves(*members: object) -> object:
        own_args, own_kwargs = tree_unflatten(members, shape)
        return function(*own_args, **own_kwargs)

    return _Loop.apply(on_leaves, *leaves)


class _Loop(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., object], *leaves: object) -> object:
        return function(*leaves)

    @staticmethod
    def setup_context(ctx: object, inputs: object, output: object) -> None:
        pass

    @staticmethod
    def vmap(
        info: _Batch, axes: tuple[int | None, ...], function: Callable[..., object], *leaves: object
    ) -> tuple[object, object]:
        def member(index: int) -> list[object]:
            pairs = zip(leaves, axes[1:], strict=True)
            return [
                leaf.select(axis, index) if isinstance(leaf, Tensor) and axis is not None else leaf
                for leaf, axis in pairs
            ]

        results = [function(*member(index)) for index in range(info.batch_size)]
        stacked = tree_map(lambda *parts: torch.stack(parts), *results)
        return stacked, tree_map(lambda _: 0, stacked)


def outside_the_graph(
    function: Callable[..., object], args: Sequence[object], kwargs: Mapping[str, object]
) -> object:
    """While compiling, run a call that must read its data as it would run otherwise."""
    reason = "a solve that reads its data cannot be traced: give a weight, tol=0 and max_iter"
    if torch.compiler.is_exporting():
        raise ValueError(reason)
    return torch.compiler.disable(function, reason=reason)(*args, **kwargs)


def inside_the_graph(
    function: Callable[..., object], args: Sequence[object], kwargs: Mapping[str, object]
) -> Tensor:
    """While compiling, a call that reads no value and returns one tensor."""
    from torchtv.calls.tracing import as_one_node

    return as_one_node(function, args, kwargs)
