"""Tensors as the Triton kernels' arguments."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from importlib import import_module

import torch
from torch import Tensor

from torchtv.kernels import dual_rows
from torchtv.kernels.gpu import runtime
from torchtv.solvers.fused.layout import Norm

_KINDS = (dual_rows.COUPLED, dual_rows.CHANNELWISE, dual_rows.SEPARATE, dual_rows.LUMA_CHROMA)
_TILE, _MOST_CHANNELS, _MOST_PIXELS = 1024, 16, 2**30
_ALIGNMENT = 16  # bytes
BLOCK = 512
"""Of the kernels on spectra."""


def covers(norm: Norm | None, x: Tensor) -> bool:
    fits = x.shape[1] <= _MOST_CHANNELS and math.prod(x.shape[2:]) <= _MOST_PIXELS
    return fits and (norm is None or (norm.kind in _KINDS and norm.normal is None))


def launch(name: str, programs: int, *arguments: object, **constants: object) -> None:
    """Run "module.kernel" of `kernels.gpu` on the device of its first argument."""
    module, _, function = name.partition(".")
    kernel, first = getattr(import_module(f"torchtv.kernels.gpu.{module}"), function), arguments[0]
    runtime.launches[name] += 1
    with (
        torch.cuda.device(first.device)
        if isinstance(first, Tensor) and first.is_cuda
        else nullcontext()
    ):
        kernel[(programs,)](*arguments, **constants)


def dense(tensor: Tensor) -> Tensor:
    """Contiguous, and aligned as a new tensor is: Triton compiles anew for any other pointer."""
    tensor = tensor.detach().contiguous()
    return tensor.clone() if tensor.data_ptr() % _ALIGNMENT else tensor


def each_image(values: Tensor | None, x: Tensor) -> Tensor:
    """`(B,)`; zeros for None."""
    return x.new_zeros(len(x)) if values is None else dense(values.reshape(-1).expand(len(x)))


def as_map(values: Tensor | None, x: Tensor) -> tuple[Tensor, tuple[int, ...]]:
    """A map (None for ones), and its strides along images, channels and pixels."""
    values = x.new_ones(1, 1, 1) if values is None else values.detach().to(x.dtype)
    if values[0, 0].numel() > 1:
        values = values.expand(*values.shape[:2], *x.shape[2:])
    values = dense(values).flatten(2)
    return values, tuple(
        step * (n > 1) for step, n in zip(values.stride(), values.shape, strict=True)
    )


@dataclass(frozen=True)
class Tiling:
    """How programs share images like `x`, with the axes of a gradient or without."""

    x: Tensor
    has_axes: bool = True

    @property
    def sides(self) -> tuple[int, ...]:
        return (1, 1, *self.x.shape[2:])[-3:]

    @property
    def constants(self) -> dict[str, int]:
        channels, ndim = self.x.shape[1], self.x.ndim - 2
        padded, axes = (1 << (n - 1).bit_length() for n in (channels, ndim if self.has_axes else 1))
        own = {"NDIM": ndim, "AP": axes} if self.has_axes else {}
        return {"C": channels, "CP": padded, "BLOCK": _TILE // (padded * axes), **own}

    @property
    def programs(self) -> int:
        return len(self.x) * -(-math.prod(self.sides) // self.constants["BLOCK"])

    def run(self, name: str, *arguments: object, **constants: int) -> None:
        launch(f"halves.{name}", self.programs, *arguments, **self.constants, **constants)


class Penalty:
    """A norm on the gradient of images like `x`, ready to launch."""

    def __init__(self, norm: Norm, x: Tensor, relaxation: float) -> None:
        self.tiling, self.kind = Tiling(x), _KINDS.index(norm.kind)
        self.weight, self.strides = as_map(norm.weight, x)
        self.mu, self.delta = each_image(norm.mu, x), each_image(norm.delta, x)
        self.steps = (1.0, 1.0, *norm.geometry[1].tolist())[-3:]
        self.relaxation = float(relaxation)
        self.key = (x.device, x.shape, self.strides, self.kind)
        """What settles the compiled variant. Triton specialises on sides and strides too."""

    def ascend(
        self, new: Tensor, dual: Tensor, x: Tensor, sigma: Tensor, factor: float = 1.0
    ) -> None:
        """`x` may be padded, and `new` may be `dual`."""
        geometry = self.tiling.sides, self._frame(x), self.steps, self.strides
        tensors = new, dual, x, sigma, self.weight, self.mu, self.delta
        self.tiling.run("ascend", *tensors, *geometry, factor, self.relaxation, KIND=self.kind)

    def pull(self, force: Tensor, field: Tensor) -> None:
        """`force` may be padded."""
        self.tiling.run("pull", force, field, self.tiling.sides, self._frame(force), self.steps)

    def ascend_backward(self, *tensors: Tensor) -> None:
        geometry = self.tiling.sides, self._frame(self.tiling.x), self.steps, self.strides
        inputs = *tensors, self.weight, self.mu, *geometry, self.relaxation
        self.tiling.run("ascend_backward", *inputs, KIND=self.kind)

    def _frame(self, image: Tensor) -> tuple[int, ...]:
        return (1, *image.shape[2:])[-2:]
