"""Walking the tensors inside problems and states: dataclasses, tuples and operators."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

from torch import Tensor, nn

T = TypeVar("T")


def map_tensors(function: Callable[..., Tensor], tree: T, *others: T) -> T:
    """A copy of `tree` with `function` applied to each tensor, and to its match in `others`."""
    return _map(function, tree, others)


def _map(function: Callable[..., Tensor], tree: Any, others: Sequence[Any]) -> Any:
    if isinstance(tree, Tensor):
        return function(tree, *others)
    if isinstance(tree, tuple):
        items = [_map(function, item, rest) for item, *rest in zip(tree, *others, strict=True)]
        return type(tree)(*items) if hasattr(tree, "_fields") else tuple(items)
    if isinstance(tree, nn.Module):
        return _map_module(function, tree)
    if not is_dataclass(tree):
        return tree
    twin = copy.copy(tree)  # not `replace`, which would validate the values again
    for field in fields(tree):
        rest = [getattr(other, field.name) for other in others]
        object.__setattr__(twin, field.name, _map(function, getattr(tree, field.name), rest))
    return twin


def _map_module(function: Callable[..., Tensor], module: nn.Module) -> nn.Module:
    twin = copy.copy(module)
    vars(twin)["_parameters"] = {}
    own = module._parameters | module._buffers
    vars(twin)["_buffers"] = {name: _map(function, value, ()) for name, value in own.items()}
    vars(twin)["_modules"] = {name: _map(function, m, ()) for name, m in module._modules.items()}
    return twin


def tensors(tree: object) -> list[Tensor]:
    """Every tensor of `tree`."""
    if isinstance(tree, Tensor):
        return [tree]
    if isinstance(tree, nn.Module):
        tree = (*tree._parameters.values(), *tree._buffers.values(), *tree._modules.values())
    elif is_dataclass(tree):
        tree = tuple(vars(tree).values())
    return [leaf for item in tree for leaf in tensors(item)] if isinstance(tree, tuple) else []
