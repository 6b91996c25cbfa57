"""The tensors that a user's function closes over: finding them, and substituting others."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

Args = Sequence[object]
Kwargs = Mapping[str, object]


def closed_over(call: Callable[[], object]) -> list[Tensor]:
    """The tensors that require a gradient, and that `call` uses without having made them."""
    outside: dict[int, Tensor] = {}
    made: dict[int, Tensor] = {}  # kept alive, so that no id is used again

    def watch(function: Callable[..., object], args: Args, kwargs: Kwargs) -> object:
        outside.update({id(t): t for t in _learned((args, kwargs)) if id(t) not in made})
        result = function(*args, **kwargs)
        made.update({id(t): t for t in _learned(result) if id(t) not in outside})
        return result

    with _Intercept(watch):
        call()
    return list(outside.values())


def substituted(others: Mapping[int, Tensor], is_needed: bool) -> AbstractContextManager:
    """In this block, torch's functions are given `others[id(tensor)]` for such a tensor."""

    def substitute(function: Callable[..., object], args: Args, kwargs: Kwargs) -> object:
        args, kwargs = tree_map_only(Tensor, lambda t: others.get(id(t), t), (args, kwargs))
        return function(*args, **kwargs)

    return _Intercept(substitute) if is_needed else nullcontext()


class _Intercept(TorchFunctionMode):
    def __init__(self, handler: Callable[[Callable[..., object], Args, Kwargs], object]) -> None:
        super().__init__()
        self.handler = handler

    def __torch_function__(
        self, func: Callable[..., object], _: object, args: Args = (), kwargs: Kwargs | None = None
    ) -> object:
        return self.handler(func, args, kwargs or {})


def _learned(tree: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor) and leaf.requires_grad]
