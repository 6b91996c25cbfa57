"""A call with a fixed number of steps, as one node of a graph that `torch.compile` captures.

Dynamo cannot follow the building of a problem, whose operators are modules. So it is shown only the
call's tensors, and the backend traces the steps by running them, as `torch.export` does. Importing
this module loads Dynamo, so import it only while compiling.
"""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.fx.experimental.symbolic_shapes import guard_scalar

Outline = tuple[object, ...]
"""A value with its tensors taken out: a tag, and what is needed to put it together again."""

_CALLS: list[Outline] = []


def as_one_node(
    function: Callable[..., object], args: Sequence[object], kwargs: Mapping[str, object]
) -> Tensor:
    """`function(*args, **kwargs)`, whose modules and dataclasses may hold tensors."""
    tensors: list[Tensor] = []
    outline = _outline((function, tuple(args), tuple(kwargs.items())), tensors)
    return _replay(_number(outline), *tensors)


def _outline(value: object, tensors: list[Tensor]) -> Outline:
    if isinstance(value, Tensor):
        tensors.append(value)
        return ("tensor",)
    if isinstance(value, tuple | list):
        return ("tuple", *[_outline(item, tensors) for item in value])
    if isinstance(value, nn.Module):
        named = [*value.named_parameters(), *value.named_buffers()]
        tensors += [tensor for _, tensor in named]
        return ("module", _keep(value, id(value)), *[name for name, _ in named])
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = list(vars(value).items())
        return ("dataclass", _keep(type(value), 0), _outline(fields, tensors))
    if isinstance(value, int | float):
        return ("plain", guard_scalar(value))
    is_plain = value is None or isinstance(value, str)
    return ("plain", value) if is_plain else ("kept", _keep(value, id(value)))


@torch.compiler.assume_constant_result
def _keep(value: object, identity: int) -> int:
    """Asking for the `identity` makes Dynamo compile again for another object."""
    return _number((value,))


@torch.compiler.assume_constant_result
def _number(outline: Outline) -> int:
    _CALLS.append(outline)
    return len(_CALLS) - 1


@torch.compiler.allow_in_graph
def _replay(number: int, *tensors: Tensor) -> Tensor:
    function, args, kwargs = _filled(_CALLS[number], iter(tensors))
    return function(*args, **dict(kwargs))


def _filled(outline: Outline, tensors: Iterator[Tensor]) -> Any:
    match outline:
        case ("tuple", *items):
            return tuple(_filled(cast(Outline, item), tensors) for item in items)
        case ("module", int(number), *names):
            own = {str(name): next(tensors) for name in names}
            return _holding(cast(nn.Module, _CALLS[number][0]), own)
        case ("dataclass", int(number), tuple(fields)):
            value: object = object.__new__(cast(type, _CALLS[number][0]))
            vars(value).update(_filled(fields, tensors))
            return value
        case ("kept", int(number)):
            return _CALLS[number][0]
        case ("plain", value):
            return value
    return next(tensors)


def _holding(module: nn.Module, tensors: Mapping[str, Tensor]) -> nn.Module:
    """A shallow copy of the module, with these in place of its parameters and buffers."""
    named = (*module.named_parameters(), *module.named_buffers())
    given = {id(tensor): tensors[name] for name, tensor in named}

    def twin(part: nn.Module) -> nn.Module:
        new = copy.copy(part)
        for slot in ("_parameters", "_buffers"):
            vars(new)[slot] = {name: given.get(id(t)) for name, t in vars(part)[slot].items()}
        vars(new)["_modules"] = {
            name: m if m is None else twin(m) for name, m in part._modules.items()
        }
        return new

    return twin(module)
