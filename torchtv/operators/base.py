"""The operator base class, with its adjoint, products and sums."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtv._memo import Memo
from torchtv._tensors import real_dtype
from torchtv.operators import function
from torchtv.operators.lanczos import largest_eigenvalue


class Operator(nn.Module):
    """A linear map: `A(x)`, `A.H(y)`, `A.normal(x)`, `A.norm(shape)`, `A @ B`, `A + B`.

    A subclass writes `_forward(x, *tensors)` and `_adjoint(y, *tensors)`. If it has tensors of its
    own, it registers them with `_hold`, receives them in that order, and writes `_derivative`.
    `squared_norm`, `spectrum` and `gram` tell solvers about structure; the defaults always hold.
    """

    periodic = False
    """Whether `spectrum` is at its tightest only on a grid of the image's own size."""

    prefers_normal = False
    """Whether `normal` is so much cheaper than the map that solvers should use nothing else."""

    def __init__(self) -> None:
        super().__init__()
        self._held: tuple[str, ...] = ()
        self._memo = Memo()

    def _hold(self, name: str, tensor: Tensor) -> None:
        """Keep a tensor that gradients reach: a parameter if it is one, else a buffer."""
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)
        self._held += (name,)

    def _tensors(self, x: Tensor) -> tuple[Tensor, ...]:
        """The held tensors, in the precision and on the device of `x`."""
        real = real_dtype(x)
        held = [getattr(self, name) for name in self._held]
        return tuple(t.to(x.device, real.to_complex() if t.is_complex() else real) for t in held)

    def _forward(self, x: Tensor, /, *tensors: Any, **_: Any) -> Tensor:
        raise NotImplementedError

    def _adjoint(self, y: Tensor, /, *tensors: Any, **_: Any) -> Tensor:
        raise NotImplementedError

    def _derivative(self, x: Tensor, y: Tensor, /, *tensors: Any, **_: Any) -> tuple[Tensor, ...]:
        """The gradient of Re⟨y, A x⟩ by each held tensor, in differentiable operations."""
        raise NotImplementedError

    def _call(self, adjoint: bool, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor) or not (x.is_floating_point() or x.is_complex()):
            got = x.dtype if isinstance(x, Tensor) else type(x)
            raise TypeError(f"{type(self).__name__} applies to floating tensors, not to {got}")
        if x.dtype in (torch.float16, torch.bfloat16):
            y = self._call(adjoint, x.float())
            return y if y.is_complex() else y.to(x.dtype)
        if x.device.type in ("cpu", "cuda") and torch.is_autocast_enabled(x.device.type):
            with torch.autocast(x.device.type, enabled=False):
                return self._call(adjoint, x)
        return function.apply(self, adjoint, x, *self._tensors(x))

    def forward(self, x: Tensor) -> Tensor:
        return self._call(False, x)

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply Aᴴ; the same as `A.H(y)`."""
        return self._call(True, y)

    @property
    def H(self) -> "Operator":
        """The adjoint, as an operator."""
        return Adjoint(self)

    def normal(self, x: Tensor, weights: Tensor | None = None) -> Tensor:
        """Apply Aᴴ A, or Aᴴ diag(weights) A."""
        return self.adjoint(self(x) if weights is None else weights * self(x))

    def norm(self, shape: Sequence[int], *, dtype: torch.dtype | None = None) -> float:
        """An upper bound on the spectral norm, for inputs of this shape."""
        own = next((t for t in (*self.parameters(), *self.buffers())), torch.empty(0))
        like = own.new_zeros(tuple(shape), dtype=dtype or torch.result_type(own, 1.0))
        with torch.no_grad():
            return float(self.squared_norm(like).max().sqrt())

    def like_output(self, x: Tensor) -> Tensor:
        """Any tensor with the shape and type of `A(x)`."""
        return self(x)

    def squared_norm(self, x: Tensor) -> Tensor:
        """An upper bound on ‖A‖² for inputs like `x`, as a tensor with no axes."""
        return largest_eigenvalue(self.normal, x)

    def spectrum(self, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        """A Fourier multiplier m that bounds Aᴴ A, for inputs like `x`.

        `grid` is at least the size of the last axes of `x`. For every z on it, the top-left part z₀
        has ‖A z₀‖² ≤ Σ m |ẑ|². m broadcasts against `grid_fft(x, grid)`.
        """
        return self.squared_norm(x)

    def gram(self, x: Tensor) -> Tensor | None:
        """The diagonal of A Aᴴ if that is all of it, which gives f(A ·) a prox in closed form."""
        return None

    def _spectrum_after(self, outer: "Operator", x: Tensor, grid: tuple[int, ...]) -> Tensor:
        """The `spectrum` of `outer @ self`."""
        return outer.squared_norm(self(x)) * self.spectrum(x, grid)

    def __matmul__(self, other: "Operator") -> "Operator":
        return Product(self, other) if isinstance(other, Operator) else NotImplemented

    def __add__(self, other: "Operator") -> "Operator":
        return Sum(self, other) if isinstance(other, Operator) else NotImplemented


class Adjoint(Operator):
    def __init__(self, operator: Operator) -> None:
        super().__init__()
        self.operator = operator

    def _call(self, adjoint: bool, x: Tensor) -> Tensor:
        return self.operator._call(not adjoint, x)

    @property
    def H(self) -> Operator:
        return self.operator

    def squared_norm(self, x: Tensor) -> Tensor:
        return self.operator.squared_norm(self(x))


class Product(Operator):
    """`outer` after `inner`."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner
        self.periodic = outer.periodic or inner.periodic
        self.prefers_normal = outer.prefers_normal

    def _call(self, adjoint: bool, x: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(x)) if adjoint else self.outer(self.inner(x))

    def normal(self, x: Tensor, weights: Tensor | None = None) -> Tensor:
        return self.inner.adjoint(self.outer.normal(self.inner(x), weights))

    def squared_norm(self, x: Tensor) -> Tensor:
        return self.outer.squared_norm(self.inner(x)) * self.inner.squared_norm(x)

    def spectrum(self, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        return self.inner._spectrum_after(self.outer, x, grid)

    def gram(self, x: Tensor) -> Tensor | None:
        inner = self.inner.gram(x)
        if inner is None or inner.ndim > 0:
            return None
        outer = self.outer.gram(self.inner(x))
        return None if outer is None else outer * inner


class Sum(Operator):
    def __init__(self, left: Operator, right: Operator) -> None:
        super().__init__()
        self.left, self.right = left, right
        self.periodic = left.periodic or right.periodic

    def _call(self, adjoint: bool, x: Tensor) -> Tensor:
        return self.left._call(adjoint, x) + self.right._call(adjoint, x)

    def squared_norm(self, x: Tensor) -> Tensor:
        return (self.left.squared_norm(x).sqrt() + self.right.squared_norm(x).sqrt()).square()

    def spectrum(self, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        return 2 * (self.left.spectrum(x, grid) + self.right.spectrum(x, grid))


def constant(value: float, like: Tensor) -> Tensor:
    """A real tensor with no axes, in the precision and on the device of `like`."""
    return like.new_full((), value, dtype=real_dtype(like))


def check_axes(name: str, x: Tensor, least: int) -> None:
    if x.ndim < least:
        raise ValueError(f"{name} needs at least {least} axes, but the input is {tuple(x.shape)}")


def check_broadcast(what: str, shape: Sequence[int], onto: Sequence[int]) -> None:
    """Refuse a shape that does not broadcast onto another without enlarging it."""
    pairs = zip(reversed(shape), reversed(onto), strict=False)
    if len(shape) > len(onto) or any(mine not in (1, theirs) for mine, theirs in pairs):
        raise ValueError(f"{what} {tuple(shape)} does not fit the input's {tuple(onto)}")
