"""The operator base class, with its adjoint, products and sums."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Protocol, Self

import torch
from torch import Tensor, nn

from torchtv._base.devices import has_float64, moved
from torchtv._base.memo import Memo
from torchtv._base.tensors import abs2, as_finite, real_dtype
from torchtv.operators import function
from torchtv.operators.lanczos import largest_eigenvalue


class Convolution(Protocol):
    """A window, from `corner`, on a circular convolution over any grid that holds the input.

    If it is `periodic`, that grid must be the input's own.
    """

    periodic: bool

    @property
    def corner(self) -> list[int]: ...
    def transfer(self, x: Tensor, grid: Sequence[int]) -> Tensor: ...
    def like_output(self, x: Tensor) -> Tensor: ...


class Operator(nn.Module):
    """A linear map: `A(x)`, `A.H(y)`, `A.normal(x)`, `A.norm(shape)`, `A @ B`, `a * A - B`.

    A subclass writes `apply_forward(x, *tensors)` and `apply_adjoint(y, *tensors)`. If it has
    tensors of its own, it registers them with `hold`, receives them in that order, and writes
    `held_gradients`. `squared_norm`, `spectrum`, `gram` and `as_convolution` tell solvers about
    structure; the defaults always hold.
    """

    periodic = False
    """Whether `spectrum` is at its tightest only on a grid of the image's own size."""

    prefers_normal = False
    """Whether `normal` is so much cheaper than the map that solvers should use nothing else."""

    is_opaque = False
    """Whether it runs a function that may close over tensors of its own."""

    order: int | None = None
    """If each output reads only a few neighbours: the order of its differences, 0 for samples."""

    batched: ClassVar[bool] = False
    """Whether it takes any leading axes. Each class says so anew: `class A(B, batched=True)`."""

    def __init_subclass__(cls, batched: bool = False) -> None:
        super().__init_subclass__()
        cls.batched = batched

    def __init__(self) -> None:
        super().__init__()
        self._held: tuple[str, ...] = ()
        self._memo = Memo()

    def hold(self, name: str, tensor: Tensor) -> None:
        """Keep a tensor that gradients reach: a parameter if it is one, else a buffer."""
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)
        self._held += (name,)

    def _tensors(self, x: Tensor) -> tuple[Tensor, ...]:
        """The held tensors, in the precision and on the device of `x`."""
        if not self._held:
            return ()
        real = real_dtype(x)
        held = [getattr(self, name) for name in self._held]

        def converted() -> tuple[Tensor, ...]:
            return tuple(
                t.to(x.device, real.to_complex() if t.is_complex() else real) for t in held
            )

        if x.is_cpu or all(t.device == x.device and real_dtype(t) == real for t in held):
            return converted()
        return self._memo.get("held", (x.device, real), held, converted)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """What `to` calls. A device with no float64 takes such tensors in single precision."""
        target = fn(torch.empty(0))
        narrowed = fn if has_float64(target) else lambda tensor: fn(moved(tensor, target.device))
        return super()._apply(narrowed, recurse)

    def apply_forward(self, x: Tensor, /, *tensors: Any, **_: Any) -> Tensor:
        raise NotImplementedError

    def apply_adjoint(self, y: Tensor, /, *tensors: Any, **_: Any) -> Tensor:
        raise NotImplementedError

    def held_gradients(
        self, x: Tensor, y: Tensor, /, *tensors: Any, **_: Any
    ) -> tuple[Tensor, ...]:
        """The gradient of Re⟨y, A x⟩ by each held tensor, in differentiable operations."""
        raise NotImplementedError

    # The first names of those four. Calls go through them, so a subclass may write either.
    _hold = hold

    def _forward(self, x: Tensor, /, *tensors: Tensor, **_: object) -> Tensor:
        return self.apply_forward(x, *tensors)

    def _adjoint(self, y: Tensor, /, *tensors: Tensor, **_: object) -> Tensor:
        return self.apply_adjoint(y, *tensors)

    def _derivative(
        self, x: Tensor, y: Tensor, /, *tensors: Tensor, **_: object
    ) -> tuple[Tensor, ...]:
        return self.held_gradients(x, y, *tensors)

    def _call(self, adjoint: bool, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor) or not (x.is_floating_point() or x.is_complex()):
            got = x.dtype if isinstance(x, Tensor) else type(x)
            raise TypeError(f"{type(self).__name__} applies to floating tensors, not to {got}")
        if x.dtype in (torch.float16, torch.bfloat16):
            y = self._call(adjoint, x.float())
            return y if y.is_complex() else y.to(x.dtype)
        kind = "cpu" if x.is_cpu else "cuda" if x.is_cuda else None  # `device.type` is slow
        if kind and torch.is_autocast_enabled(kind):
            with torch.autocast(kind, enabled=False):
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

    @property
    def is_positive(self) -> bool:
        """Whether it is known to have no negative entry, so that it keeps an image non-negative."""
        return False

    @property
    def has_loose_spectrum(self) -> bool:
        """Whether `spectrum` may lie far above Aᴴ A, as it does unless a class says otherwise."""
        if parts := [part for part in self.children() if isinstance(part, Operator)]:
            return any(part.has_loose_spectrum for part in parts)
        return type(self).spectrum is Operator.spectrum and type(self).gram is Operator.gram

    @property
    def has_ramp(self) -> bool:
        """Whether `spectrum` falls as 1 / frequency to a floor, so that its peak is not typical."""
        return any(part.has_ramp for part in self.children() if isinstance(part, Operator))

    def gram(self, x: Tensor) -> Tensor | None:
        """The diagonal of A Aᴴ if that is all of it, which gives f(A ·) a prox in closed form."""
        return None

    def as_convolution(self, x: Tensor) -> Convolution | None:
        """The operator as a convolution over all the axes of a `(B, C, *size)` input, if it is."""
        return None

    def _spectrum_after(self, outer: "Operator", x: Tensor, grid: tuple[int, ...]) -> Tensor:
        """The `spectrum` of `outer @ self`."""
        return outer.squared_norm(self(x)) * self.spectrum(x, grid)

    def __matmul__(self, other: "Operator") -> "Operator":
        return Product(self, other) if isinstance(other, Operator) else NotImplemented

    def __add__(self, other: "Operator") -> "Operator":
        return Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other if isinstance(other, Operator) else NotImplemented

    def __mul__(self, factor: complex | Tensor) -> "Operator":
        if isinstance(factor, Operator):
            raise TypeError("operators are composed with A @ B; a * A scales one by a number")
        return Product(Scale(factor), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex | Tensor) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1.0

    def extra_repr(self) -> str:
        """The constructor's arguments that are kept under their own names."""
        names = inspect.signature(type(self)).parameters
        kept = {**vars(self), **self._buffers, **self._parameters, **self._modules}
        return ", ".join(f"{name}={_brief(kept[name])}" for name in names if name in kept)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"


class Diagonal(Operator):
    """Multiply by the one held tensor, which broadcasts onto the input."""

    def apply_forward(self, x: Tensor, mask: Tensor) -> Tensor:
        check_broadcast(f"{self._held[0]} of shape", mask.shape, x.shape)
        return mask * x

    def apply_adjoint(self, y: Tensor, mask: Tensor) -> Tensor:
        return self.apply_forward(y, mask.conj())

    def held_gradients(self, x: Tensor, y: Tensor, mask: Tensor) -> tuple[Tensor]:
        product = (y * x.conj()).sum_to_size(mask.shape)
        return (product if mask.is_complex() else product.real,)

    def squared_norm(self, x: Tensor) -> Tensor:
        return abs2(self._tensors(x)[0]).amax()

    def gram(self, x: Tensor) -> Tensor | None:
        (mask,) = self._tensors(x)
        return None if mask.is_complex() and not x.is_complex() else abs2(mask)


class Scale(Diagonal, batched=True):
    """Multiply by one number, which may be a parameter."""

    factor: Tensor

    def __init__(self, factor: complex | Tensor) -> None:
        super().__init__()
        value = as_finite(factor, "the factor on an operator")
        if value.ndim:
            raise ValueError(f"a * A takes one number, not {tuple(value.shape)}; see Mask")
        self.hold("factor", value)


class Adjoint(Operator, batched=True):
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

    def __repr__(self) -> str:
        return f"{_bracketed(self.operator, Sum, Product)}.H"


class Product(Operator, batched=True):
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

    def __repr__(self) -> str:
        inner = _bracketed(self.inner, Sum)
        if isinstance(self.outer, Scale):
            return f"{_brief(self.outer.factor)} * {inner}"
        return f"{_bracketed(self.outer, Sum)} @ {inner}"


class Sum(Operator, batched=True):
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

    def __repr__(self) -> str:
        return f"{self.left!r} + {self.right!r}".replace(" + -1 * ", " - ")


def _bracketed(operator: Operator, *looser: type[Operator]) -> str:
    return f"({operator!r})" if isinstance(operator, looser) else repr(operator)


def _brief(value: object) -> str:
    if not isinstance(value, Tensor):
        return repr(value)
    return str(tuple(value.shape)) if value.ndim or value.is_meta else f"{value.item():g}"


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
