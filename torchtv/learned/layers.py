"""What the networks share: filters with no bias, on blocks of 2 × 2 pixels."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F


def filters(inputs: int, outputs: int, side: int, gain: float) -> nn.Conv2d:
    """With no bias. An even `side` halves the size."""
    layer = nn.Conv2d(inputs, outputs, side, 2 - side % 2, (side - 1) // 2, bias=False)
    nn.init.normal_(layer.weight, 0, gain / (side * inputs**0.5))
    return layer


def evaluator(
    network: nn.Module, dtype: torch.dtype, *given: Tensor
) -> tuple[Callable[..., Tensor], torch.dtype]:
    """A network of this `dtype` as a function, and the type for its inputs.

    Double precision is several times slower, so it is kept for finite differences.
    """
    if dtype == torch.float64 or not any(
        x.dtype == torch.float64 and x.requires_grad for x in given
    ):
        return network, dtype
    own = {name: value.double() for name, value in network.named_parameters()}
    return lambda *inputs: torch.func.functional_call(network, own, inputs), torch.float64


def blocks(planes: Tensor) -> Tensor:
    return channels_last(F.pixel_unshuffle(planes, 2))


def detail_of(blocks: Tensor, *, is_shared: bool = False) -> Tensor:
    """Blocks less the mean of the 3 × 3 around: of their own plane, or of all planes."""
    pixels = blocks.movedim(1, -1).unflatten(-1, (1, -1) if is_shared else (-1, 4))
    mean = around(pixels.mean(-1).movedim(-1, 1)).movedim(1, -1)
    return (pixels - mean[..., None]).flatten(-2).movedim(-1, 1)


def around(x: Tensor) -> Tensor:
    return F.avg_pool2d(x, 3, 1, 1, count_include_pad=False)


def channels_last(tensor: Tensor) -> Tensor:
    return tensor.contiguous(memory_format=torch.channels_last)
