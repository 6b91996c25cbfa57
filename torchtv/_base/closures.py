"""The tensors that a user's function closes over: finding them, and substituting others."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

Arguments = Mapping[str, object] | None


def closed_over(call: Callable[[], object]) -> list[Tensor]:
    """The tensors that require a gradient, and that `call` uses without having made them."""
    with _Watch() as watch:
        call()
    return list(watch.outside.values())


def substituted(others: Mapping[int, Tensor], is_needed: bool) -> AbstractContextManager:
    """In this block, torch's functions are given `others[id(tensor)]` for such a tensor."""
    return _Substitute(others) if is_needed else nullcontext()


class _Watch(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.outside: dict[int, Tensor] = {}
        self.made: dict[int, Tensor] = {}  # kept alive, so that no id is used again

    def __torch_function__(
        self,
        function: Callable[..., object],
        _: object,
        args: Sequence[object] = (),
        kwargs: Arguments = None,
    ) -> object:
        for tensor in _learned((args, kwargs)):
            if id(tensor) not in self.made:
                self.outside[id(tensor)] = tensor
        result = function(*args, **kwargs or {})
        self.made |= {id(t): t for t in _learned(result) if id(t) not in self.outside}
        return result


class _Substitute(TorchFunctionMode):
    def __init__(self, others: Mapping[int, Tensor]) -> None:
        super().__init__()
        self.others = others

    def __torch_function__(
        self,
        function: Callable[..., object],
        _: object,
        args: Sequence[object] = (),
        kwargs: Arguments = None,
    ) -> object:
        args, kwargs = tree_map_only(Tensor, lambda t: self.others.get(id(t), t), (args, kwargs))
        return function(*args, **kwargs or {})


def _learned(tree: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor) and leaf.requires_grad]
