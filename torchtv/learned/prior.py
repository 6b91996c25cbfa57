"""The network as a denoiser of whole images: of any size, scale and channels, and of volumes."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from torchtv._base.networks import shipped
from torchtv._base.tensors import in_transform, per_image, tiny
from torchtv.learned.bayer import Bayer
from torchtv.learned.layers import evaluator
from torchtv.learned.network import (
    FAMILIES,
    PACE,
    PERIOD,
    PLANES,
    REACH,
    STEPS,
    STRIDE,
    WHITE,
    Kind,
    Network,
)
from torchtv.noise.local import local_mean
from torchtv.operators.transforms.colour import mixed, opponent_basis

_WINDOW, _AT_ONCE = 1024, 2**18  # the longest side, and the pixels of small sheets, in one pass
_PHASE = 3  # the radius of each of the two means that give a complex image's smooth phase
_NO_PHASE = 0.1  # of the level: a mean below this is noise, and turns the image little
_FAINTEST = 1e-5  # of the greatest level and of the values: keeps their ratio's square finite


@dataclass(frozen=True)
class View:
    """How images are shown to the network.

    Attributes:
        is_apart: Whether the channels must leave no trace in one another.
        to_rgb: Makes colours of three channels that are not RGB.
        origin: The pixel at which its grid begins. On red, it sees the four Bayer phases as one.
        is_transposed: Whether rows are shown as columns. Its errors differ from view to view.
        is_reversed: Whether the image, with its grid, is shown turned by 180°.
    """

    is_apart: bool = False
    to_rgb: Tensor | None = None
    origin: tuple[int, int] = (0, 0)
    is_transposed: bool = False
    is_reversed: bool = False

    def is_colour(self, images: Tensor) -> bool:
        return images.shape[1] == 3 and not (self.is_apart or images.is_complex())

    def kind(self, images: Tensor) -> Kind:
        if images.ndim == 5 and images.shape[2] > 2:
            return "slab"
        return "colour" if self.is_colour(images) else "grey"


class Shown(NamedTuple):
    """The network's inputs, each of which broadcasts against the images."""

    images: Tensor
    level: Tensor
    hint: Tensor | None = None
    trust: Tensor | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Shown":
        hint, trust = (None if part is None else function(part) for part in self[2:])
        return Shown(function(self.images), function(self.level), hint, trust)


class Prior(nn.Module):
    """`prior(images, sigma)` removes white noise from `(B, C, *size)` images or volumes.

    `sigma` is one deviation for each image, or a map; for complex images, that of either part. In
    evaluation mode a call keeps no activations, and a backward pass computes them again.

    Args:
        with_bayer: Also hold the network that takes its place for a Bayer mosaic's exact samples.

    Attributes:
        schedule: The logarithms of the iteration's levels and then of its stiffnesses, over `PACE`.
            Each is a constant, plus terms for the noise, exact samples, complex ones, each kind and
            each family.
    """

    def __init__(self, *, with_bayer: bool = False) -> None:
        super().__init__()
        self.network, self.bayer = Network(), Bayer() if with_bayer else None
        schedule = torch.zeros(2 * STEPS + 1, 4 + len(PLANES) + len(FAMILIES))
        schedule[:STEPS, 0], schedule[:STEPS, 1] = torch.linspace(-3.1, -3.9, STEPS), 0.2
        schedule[STEPS:, 0], schedule[STEPS:, 1] = torch.linspace(3.5, 5, STEPS + 1), -0.15
        self.schedule = nn.Parameter(schedule / PACE)

    @staticmethod
    def shipped(*, with_bayer: bool = False) -> "Prior":
        """A new copy of the trained one."""
        own = copy.deepcopy(shipped(Prior, torch.device("cpu")))
        own.bayer = copy.deepcopy(shipped(Bayer, torch.device("cpu"))) if with_bayer else None
        return own.to(memory_format=torch.contiguous_format).requires_grad_().eval()

    def forward(self, images: Tensor, sigma: Tensor | float) -> Tensor:
        level = torch.as_tensor(sigma).to(images.real)
        level = per_image(level, images) if level.ndim < 2 else level
        return self.denoised(Shown(images, level), WHITE, View())

    def denoised(self, shown: Shown, role: int, view: View) -> Tensor:
        """The images less their error."""
        if view.is_transposed:
            upright = replace(view, origin=view.origin[::-1], is_transposed=False)
            return self.denoised(shown.map(lambda part: part.mT), role, upright).mT.contiguous()
        if view.is_reversed:
            sides = zip(view.origin, shown.images.shape[-2:], strict=True)
            top, left = (-(at + length) % STRIDE for at, length in sides)
            forwards = replace(view, origin=(top, left), is_reversed=False)
            return _reversed(self.denoised(shown.map(_reversed), role, forwards))
        return in_windows(lambda own: own.images - self._error(own, role, view), shown)

    def run(self, function: Callable[..., Tensor], *inputs: Tensor | None) -> Tensor:
        """`function(*inputs)`, whose activations are kept only in training mode."""
        is_traced = in_transform() or torch.compiler.is_compiling()
        if self.training or is_traced or not torch.is_grad_enabled():
            return function(*inputs)
        return checkpoint(function, *inputs, use_reentrant=False)

    def _error(self, shown: Shown, role: int, view: View) -> Tensor:
        images, kind = shown.images, view.kind(shown.images)
        if images.is_complex():
            return self._complex_error(shown, role, view)
        depth, size = images.shape[2:-2].numel(), images.shape[-2:]
        shown = shown._replace(level=shown.level.expand(images.shape))
        if shown.trust is not None:
            shown = shown._replace(trust=shown.trust.expand(images.shape))
        if is_colour := view.is_colour(images):
            turn, back = _to_opponent(images, view.to_rgb)
            hint = None if shown.hint is None else mixed(turn, shown.hint)
            shown = shown._replace(images=mixed(turn, images), hint=hint)
        planes = 1 if kind == "slab" else PLANES[kind]
        shown = shown.map(lambda part: part.reshape(-1, planes, depth, *size).transpose(1, 2))
        shown = shown.map(lambda part: part.flatten(0, 1))
        count, errors = max(_AT_ONCE // size.numel(), 1), []
        for first in range(0, len(shown.images), count):
            own = shown.map(itemgetter(slice(first, first + count)))
            if kind == "slab":
                around = _neighbours(range(first, first + len(own.images)), depth)
                own = own._replace(images=shown.images[around.to(images.device), 0])
            errors.append(self.run(partial(self._of_sheets, kind, role, view.origin), *own))
        error = torch.cat(errors).unflatten(0, (-1, depth)).transpose(1, 2)
        error = error.reshape(images.shape)
        return mixed(back, error) if is_colour else error

    def _complex_error(self, shown: Shown, role: int, view: View) -> Tensor:
        """Less its smooth phase, nearly all of an image is in the real part, and noise in both."""
        parts, level = _two_parts(shown.images), shown.level.expand(shown.images.shape)
        smooth = torch.complex(*local_mean(local_mean(parts, _PHASE), _PHASE).chunk(2, 1))
        phase = torch.sgn(smooth + _NO_PHASE * level + tiny(level))
        shown = shown.map(
            lambda part: _two_parts(
                part * phase.conj() if part.is_complex() else part.expand_as(level)
            )
        )
        return phase * torch.complex(
            *self._error(shown, role, replace(view, is_apart=True)).chunk(2, 1)
        )

    def _of_sheets(
        self,
        kind: Kind,
        role: int,
        origin: tuple[int, int],
        planes: Tensor,
        level: Tensor,
        hint: Tensor | None,
        trust: Tensor | None,
    ) -> Tensor:
        """The error in `(N, planes, H, W)`, which reach the network in its own units and type."""
        level, (height, width) = level.mean(1, keepdim=True), planes.shape[-2:]
        planes = planes - planes.detach().mean((1, 2, 3) if kind == "slab" else (2, 3), True)
        unit = level.amax((1, 2, 3), True).maximum(_FAINTEST * planes.abs().amax((1, 2, 3), True))
        unit = unit.detach().clamp_min(tiny(unit))
        hint = None if hint is None else hint / unit
        shown = Shown(planes / unit, (level / unit).clamp_min(_FAINTEST), hint, trust)
        top, left = origin
        margins = (left, -(left + width) % STRIDE, top, -(top + height) % STRIDE)
        mode = "reflect" if min(height, width) >= STRIDE else "replicate"
        network, dtype = evaluator(self.network, self.schedule.dtype, planes, level)
        shown = shown.map(lambda part: F.pad(part.to(dtype), margins, mode))
        error = network(shown.images, shown.level, kind, role, shown.hint, shown.trust)
        return level * error[..., top : top + height, left : left + width].to(level.dtype)


def in_windows(restored: Callable[[Shown], Tensor], shown: Shown) -> Tensor:
    """`restored(shown)`, found in windows that overlap by the networks' reach."""
    size = shown.images.shape[-2:]
    if max(size) <= _WINDOW:
        return restored(shown)
    shown = shown.map(lambda part: part.expand(*part.shape[:-2], *size))
    result = torch.empty_like(shown.images)
    for (rows, inner_rows), (columns, inner_columns) in product(*map(_windows, size)):
        clean = restored(shown.map(itemgetter((..., rows, columns))))
        core = ..., inner_rows, inner_columns
        result[..., rows, columns][core] = clean[core]
    return result


def _reversed(images: Tensor) -> Tensor:
    return images.flip(-2, -1)


def _windows(length: int) -> list[tuple[slice, slice]]:
    """Equal windows on the network's grid, each with the part of it that is kept."""
    count = math.ceil(length / _WINDOW)
    cuts = [*(k * length // count // PERIOD * PERIOD for k in range(count)), length]
    starts = [(start, stop, max(start - REACH, 0)) for start, stop in pairwise(cuts)]
    return [(slice(at, stop + REACH), slice(start - at, stop - at)) for start, stop, at in starts]


def _neighbours(sheets: range, depth: int) -> Tensor:
    """`(sheets, 5)`: each slice and its neighbours; past an end, those of the other side."""
    own, steps = torch.tensor(sheets)[:, None], torch.tensor([0, -2, -1, 1, 2])
    place = own % depth
    is_inside = (place + steps >= 0) & (place + steps < depth)
    return own - place + torch.where(is_inside, place + steps, place - steps).clamp(0, depth - 1)


def _two_parts(values: Tensor) -> Tensor:
    """The real and then the imaginary parts as channels; a real map twice."""
    return torch.cat((values.real, values.imag) if values.is_complex() else (values, values), 1)


def _to_opponent(like: Tensor, to_rgb: Tensor | None) -> tuple[Tensor, Tensor]:
    """The matrix for orthonormal opponent colours, in which white noise stays so; its inverse."""
    matrix = opponent_basis(torch.empty(0, dtype=like.dtype, device="cpu"))
    matrix = matrix if to_rgb is None else matrix @ to_rgb.to(matrix)
    return matrix.to(like.device), matrix.inverse().to(like.device)
