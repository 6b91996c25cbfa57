"""A cache for values derived from tensors, which cannot go stale or hold on to a graph."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar, cast

import torch
from torch import Tensor

from torchtv._base.tensors import readable

T = TypeVar("T")


class Memo:
    """Remembers one value a name. Copies and pickles of it are empty."""

    def __init__(self) -> None:
        self._entries: dict[str, tuple[Hashable, list[tuple[Tensor, int]], object]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()

    def get(self, name: str, key: Hashable, inputs: Sequence[Tensor], make: Callable[[], T]) -> T:
        """Return `make()`, reused while `key` and the values of `inputs` stay the same."""
        if not all(_cacheable(tensor) for tensor in inputs) or torch.compiler.is_compiling():
            return make()
        entry = self._entries.get(name)
        key = (key, len(inputs), torch.is_inference_mode_enabled())
        if entry and entry[0] == key and all(map(_unchanged, entry[1], inputs)):
            return cast(T, entry[2])
        value = make()
        self._entries[name] = (key, [_stamp(tensor) for tensor in inputs], value)
        return value


def _cacheable(tensor: Tensor) -> bool:
    recorded = tensor.requires_grad and torch.is_grad_enabled()
    return readable(tensor) and not recorded and (tensor.is_cpu or not tensor.is_inference())


# On the CPU values are compared, which also catches writes through `.data` or NumPy. Elsewhere
# that would synchronise with the host, so the storage and its version counter stand for them.
def _stamp(tensor: Tensor) -> tuple[Tensor, int]:
    return (tensor.detach().clone(), 0) if tensor.is_cpu else (tensor.detach(), tensor._version)


def _unchanged(stamp: tuple[Tensor, int], tensor: Tensor) -> bool:
    old, version = stamp
    if (old.device, old.dtype, old.shape) != (tensor.device, tensor.dtype, tensor.shape):
        return False
    if tensor.is_cpu:
        return torch.equal(old, tensor)
    return old.is_set_to(tensor) and version == tensor._version
