"""Arrays, and what may stand for one."""

import os
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias, TypeVar

import numpy as np
from torch import Tensor

from torchtv.io.image import Image

Array: TypeAlias = Tensor | np.ndarray

ArrayT = TypeVar("ArrayT", Tensor, np.ndarray)
"""In a signature, says that the result has the container of the input."""

ImageT = TypeVar("ImageT", Tensor, np.ndarray, Image)
"""`ArrayT`, for a task that also takes an `io.Image` and gives one back."""


class _Convertible(Protocol):
    def __array__(self) -> np.ndarray: ...


class _Lazy(_Convertible, Protocol):
    def compute(self) -> object: ...


_Lists: TypeAlias = Sequence[complex | _Convertible | Sequence[complex | Sequence[complex]]]

# NumPy's own alias admits any string, which would let a misspelt name through.
ArrayLike: TypeAlias = Array | _Convertible | complex | _Lists
"""A number, nested lists, a tensor or any library's array: data, a map or a parameter."""

NotNumpy: TypeAlias = Tensor | _Lazy | _Lists
"""For a task's last overload. mypy would find a NumPy array that matched two ambiguous."""

Psf: TypeAlias = ArrayLike | Callable[..., Tensor]
"""A kernel; where the task allows, a transfer function or a `VaryingBlur`."""

Pattern: TypeAlias = str | Sequence[str] | ArrayLike | Callable[..., Tensor]
"""A sensor's filters: letters, rows of letters, sensitivities or a `Mosaic`."""

PathLike: TypeAlias = str | os.PathLike[str]
