"""Small tensor helpers that every layer shares. A batch is a tensor's first axis."""

import numbers
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

_thread = threading.local()


def as_tensor(value: Any, name: str) -> Tensor:
    """Take a tensor, a number, nested lists or an array of any layout and byte order."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a tensor or an array of numbers, not {type(value)}")
    if array.dtype == np.longdouble:
        array = array.astype(np.float64)
    native = np.require(array, array.dtype.newbyteorder("="), ["C", "A", "W"])
    # NumPy calls an axis of length one contiguous whatever its stride; torch refuses some.
    return torch.from_numpy(native if min(native.strides, default=0) >= 0 else native.copy())


def as_finite(value: Any, name: str) -> Tensor:
    """Take any container as a floating tensor, refusing NaN and infinity. Nothing is rescaled."""
    tensor = as_tensor(value, name)
    if not (tensor.is_floating_point() or tensor.is_complex()):
        return tensor.to(torch.float32)
    if checkable(tensor) and not all_finite(tensor):
        raise ValueError(f"{name} contains NaN or infinity; replace or remove those values")
    return tensor


def all_finite(tensor: Tensor) -> bool:
    # A sum is one quick pass, and is finite unless a value is not or the sum overflows.
    tensor = tensor.detach()
    return bool(tensor.sum().isfinite()) or bool(tensor.isfinite().all())


def readable(tensor: Tensor) -> bool:
    """Whether the values can be looked at: not on the meta device, nor inside a transform."""
    return not (torch.compiler.is_compiling() or tensor.is_meta or in_transform())


def checkable(tensor: Tensor) -> bool:
    """Whether to look for bad values in an argument."""
    return readable(tensor) and not getattr(_thread, "is_trusting", False)


@contextmanager
def trusting() -> Iterator[None]:
    """Skip the checks of arguments that have passed them before: each makes a GPU's host wait."""
    before, _thread.is_trusting = getattr(_thread, "is_trusting", False), True
    try:
        yield
    finally:
        _thread.is_trusting = before


def is_fusable(*inputs: Tensor) -> bool:
    """Whether a CPU kernel, which autograd cannot see, may replace torch's operations on these."""
    recorded = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    return not recorded and all(tensor.is_cpu and readable(tensor) for tensor in inputs)


def in_transform() -> bool:
    """Whether a `torch.func` transform, or forward-mode differentiation, is at work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def on_host(values: Tensor) -> np.ndarray:
    """A few values, such as one for each image, from any device and inside any transform."""
    if in_transform():  # where `tolist` fails in torch 2.9
        return np.array([value.item() for value in values.flatten()]).reshape(values.shape)
    return np.array(values.tolist())


def one_of(value: str, choices: Collection[str], name: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def whole(value: Any, name: str) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number from 1 up, not {value!r}")
    return int(value)


def real_dtype(tensor: Tensor) -> torch.dtype:
    return tensor.real.dtype if tensor.is_complex() else tensor.dtype


def tiny(tensor: Tensor) -> float:
    """A floor for divisors, whose square is still a normal number."""
    return torch.finfo(tensor.dtype).tiny ** 0.5


def as_real(x: Tensor) -> Tensor:
    """Complex numbers as a last axis of pairs. MPS in torch 2.9 has no norm of them otherwise."""
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def take(x: Tensor, axis: int, index: Tensor) -> Tensor:
    """`gather` along an axis from 0 up, which MPS in torch 2.9 has only for real numbers."""
    if not x.is_complex():
        return x.gather(axis, index)
    return torch.view_as_complex(as_real(x).gather(axis, index[..., None].expand(*index.shape, 2)))


def abs2(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def safe_sqrt(squares: Tensor) -> Tensor:
    """The square root, kept at or above `tiny` so that its gradient is finite at zero."""
    return squares.clamp_min(torch.finfo(squares.dtype).tiny).sqrt()


def image_sum(x: Tensor) -> Tensor:
    """Sum each image of a batch: `(B, ...)` to `(B,)`."""
    return x.flatten(1).sum(1)


def extremes(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest value of each row."""
    # One pass, which torch has only for a whole, and in older versions with no derivative.
    if len(rows) == 1 and not (rows.requires_grad or in_transform()):
        low, high = rows.aminmax()
        return low[None], high[None]
    return rows.amin(1), rows.amax(1)


def image_dot(x: Tensor, y: Tensor) -> Tensor:
    """The real inner product of each pair of images."""
    return image_sum((x.conj() * y).real if x.is_complex() or y.is_complex() else x * y)


def per_image(values: Tensor, like: Tensor) -> Tensor:
    """Give one value per image, or one for all, the axes to broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def per_channel(values: Tensor, like: Tensor) -> Tensor:
    """`(B, C)` values, with the axes and the real type to broadcast against `(B, C, *size)`."""
    return values.to(like.real).reshape(*values.shape, *[1] * (like.ndim - 2))


def probe(like: Tensor, seed: int = 0) -> Tensor:
    """White noise of unit variance from a private generator, the same in any type or place."""
    # Far from the seeds that people use: a probe equal to simulated noise would mislead SURE.
    generator = torch.Generator().manual_seed(0x5D1F_93A7 + seed)
    single = torch.complex64 if like.is_complex() else torch.float32
    return torch.randn(like.shape, generator=generator, dtype=single).to(like.device, like.dtype)
