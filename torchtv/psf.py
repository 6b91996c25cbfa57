"""Point spread functions, as kernels and as transfer functions.

A kernel is an `(h, w)` tensor that sums to 1, centred at `size // 2`. Its parameters may be
tensors, which give it their type and device and receive gradients.

A transfer function takes the row and column frequencies, in cycles per pixel, and gives the gain.
`resample` and `zoom` take either; `from_transfer` makes a kernel for the other tasks.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtv._base.tensors import as_finite, as_tensor, safe_sqrt
from torchtv.operators.filters.transfer import Transfer, transfer_kernel

__all__ = [
    "cascade",
    "disk",
    "drift",
    "from_transfer",
    "gaussian",
    "motion",
    "optics",
    "sensor",
    "spot5",
]

MAX_SIZE = 4097
"""The longest side of a kernel."""


def gaussian(sigma: float | Tensor, size: int | Sequence[int] | None = None) -> Tensor:
    """A sampled Gaussian of standard deviation `sigma` pixels, by default out to 4 `sigma`."""
    width = _length(sigma, "sigma")
    sides = _sides(_covering(4 * width, "sigma") if size is None else size)
    rows, columns = _offsets(sides, width)
    # Below a hundredth of a pixel the kernel is an impulse in every float type.
    exponent = -(rows.square() + columns.square()) / (2 * width.clamp_min(0.01).square())
    return _normalised(exponent.exp())


def disk(radius: float | Tensor) -> Tensor:
    """The blur of a lens out of focus: a disk whose edge falls off over one pixel."""
    reach = _length(radius, "radius")
    rows, columns = _offsets(_sides(_covering(reach - 0.5, "radius")), reach)
    return _normalised((reach + 0.5 - torch.hypot(rows, columns)).clamp(0, 1))


def motion(length: float | Tensor, angle_degrees: float | Tensor = 0.0) -> Tensor:
    """A straight streak of `length` pixels, turned anticlockwise from the horizontal."""
    half = _length(length, "length") / 2
    angle = torch.deg2rad(_number(angle_degrees, "angle_degrees").to(half))
    rows, columns = _offsets(_sides(_covering(half, "length")), half)
    along = columns * angle.cos() - rows * angle.sin()
    across = columns * angle.sin() + rows * angle.cos()
    return _normalised((half + 0.5 - along.abs()).clamp(0, 1) * (1 - across.abs()).clamp_min(0))


def sensor(width: float | Tensor = 1.0, leak: Sequence[float] = (0.0, 0.0)) -> Transfer:
    """Square photosites `width` pixels wide, whose charge leaks along rows and columns.

    The gain on each axis is `sinc(width f) exp(−2π leak width |f|)`.
    """
    leaks = [_length(value, "leak") for value in _pair(leak, "leak")]
    return functools.partial(_sensor, _length(width, "width"), *leaks)


def optics(spread: float | Tensor) -> Transfer:
    """An isotropic lens, with the gain `exp(−2π spread |f|)`; `spread` is in pixels."""
    return functools.partial(_optics, _length(spread, "spread"))


def drift(displacement: Sequence[float] | Tensor) -> Transfer:
    """Steady motion by (rows, columns) during the exposure, of gain `sinc(f · displacement)`."""
    steps = [_number(value, "displacement") for value in _pair(displacement, "displacement")]
    return functools.partial(_drift, *steps)


def cascade(*transfers: Transfer) -> Transfer:
    """One blur after another: the product of their transfer functions."""
    if not transfers or not all(map(callable, transfers)):
        raise TypeError("cascade takes one or more transfer functions, such as optics(0.5)")
    return functools.partial(_product, transfers)


def spot5() -> Transfer:
    """SPOT 5 HRG in Hipermode (Almansa et al. 2006, equation 7.2), flying along the first axis."""
    return cascade(sensor(2.0, leak=(0.14, 0.0)), optics(2 * 0.58), drift((1.0, 0.0)))


def from_transfer(transfer: Transfer, size: int | Sequence[int]) -> Tensor:
    """The float64 kernel of this size whose discrete Fourier transform samples `transfer`."""
    return transfer_kernel(transfer, _sides(size), torch.empty(0, dtype=torch.float64))


def _sensor(width: Tensor, down: Tensor, across: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    leak = torch.exp(-2 * math.pi * width * (down * rows.abs() + across * columns.abs()))
    return torch.sinc(width * rows) * torch.sinc(width * columns) * leak


def _optics(spread: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    return torch.exp(-2 * math.pi * spread * safe_sqrt(rows.square() + columns.square()))


def _drift(down: Tensor, across: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    return torch.sinc(down * rows + across * columns)


def _product(transfers: Sequence[Transfer], rows: Tensor, columns: Tensor) -> Tensor:
    return functools.reduce(torch.mul, [transfer(rows, columns) for transfer in transfers])


def _number(value: float | Tensor, name: str) -> Tensor:
    number = as_finite(value, name)
    if number.numel() != 1 or number.is_complex():
        raise ValueError(f"{name} must be one real number, not {value!r}")
    return number.reshape(()) if isinstance(value, Tensor) else torch.tensor(float(number))


def _length(value: float | Tensor, name: str) -> Tensor:
    number = _number(value, name)
    if number < 0:
        raise ValueError(f"{name} must not be negative, but is {number.item():g}")
    return number


def _pair(value: Sequence[float] | Tensor, name: str) -> Tensor:
    pair = as_finite(value, name)
    if pair.shape != (2,):
        raise ValueError(f"{name} must be a (row, column) pair, not {value!r}")
    return pair


def _covering(reach: Tensor, name: str) -> int:
    """The odd side that holds everything up to `reach` from the centre."""
    if reach > MAX_SIZE // 2:
        raise ValueError(f"{name} is too large: the kernel's side would pass {MAX_SIZE} pixels")
    return 2 * math.ceil(reach.item()) + 1


def _sides(size: int | Sequence[int]) -> tuple[int, int]:
    sides = as_tensor(size, "size").reshape(-1)
    if sides.is_floating_point() or sides.is_complex() or len(sides) not in (1, 2):
        raise TypeError(f"size must be a whole number or a pair of them, not {size!r}")
    if sides.min() < 1 or sides.max() > MAX_SIZE:
        raise ValueError(f"size must be from 1 to {MAX_SIZE}, not {size!r}")
    return int(sides[0]), int(sides[-1])


def _offsets(sides: tuple[int, int], like: Tensor) -> tuple[Tensor, Tensor]:
    rows, columns = (torch.arange(side).to(like) - side // 2 for side in sides)
    return rows[:, None], columns[None, :]


def _normalised(kernel: Tensor) -> Tensor:
    return kernel / kernel.sum()
