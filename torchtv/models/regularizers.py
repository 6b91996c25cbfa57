"""Regularisers: each adds its terms to a problem that has only a fit."""

import dataclasses
import math
import numbers
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchtv._base.tensors import as_finite, as_tensor, checkable, one_of, per_image
from torchtv.functionals import Box, GroupNorm, HalfSquare, LumaChromaNorm, NuclearNorm, Penalty
from torchtv.functionals.norms import AXIS, ScaledNorm
from torchtv.operators import Channels, Gradient, LumaChromaTransform, Operator
from torchtv.operators.differences.curvature import Laplacian
from torchtv.operators.differences.second_order import GradientMinusField, SymmetrisedGradient
from torchtv.problem import Problem, Term
from torchtv.typing import ArrayLike

# TGV's unknown is w over this. On photographs, half or double takes twice the steps to 1e-4.
_FIELD_SCALE = 0.3
_HUBER_SHARE = 0.01
NO_OBJECTIVE = (
    'regularizer="learned" is an iteration and no term of an objective, so only a task such as '
    "torchtv.deblur takes it"
)


@dataclass(frozen=True)
class Regularizer:
    """R(u). One that is a function of ∇u writes `penalty`; any other overrides `add_to`."""

    degree: ClassVar[int] = 1
    """R(c u) is c to this power times R(u)."""

    fixed_steps: ClassVar[int | None] = None
    """The steps of a default solve, if there is no minimiser to measure `tol` from."""

    has_field: ClassVar[bool] = False
    """Whether it adds unknowns. Behind a blur, its weight is then found with total variation."""

    def penalty(self, problem: Problem, weight: Tensor) -> Penalty:
        raise NotImplementedError

    def add_to(self, problem: Problem, weight: Tensor, gradient: Gradient) -> Problem:
        return _with_terms(problem, Term(self.penalty(problem, weight), gradient))

    def reach(self, stiffness: float, tol: float, side: int) -> float:
        """How many samples into a tile of this `side` a cut changes the result by `tol`.

        `stiffness` is the weight for an image whose range is 1. A cut takes away a flux of at most
        the weight. That flattens a ramp of slope s over √(2 weight / s) samples, and shifts a
        plateau of width L by about weight / L.
        """
        width = stiffness / tol
        return max(5 * math.sqrt(width), (width - side) / 2)

    def weight_for(self, sigma: Tensor, scale: Tensor) -> Tensor | None:
        """The automatic weight for this noise level and range, if it needs no search."""
        return None

    def for_range(self, scale: float) -> Self:
        """A copy whose defaults are settled for an image of this range, and so alike in tiles."""
        return self


@dataclass(frozen=True)
class TV(Regularizer):
    """Total variation: the sum over pixels of the gradient's length, in all channels at once."""

    def penalty(self, problem: Problem, weight: Tensor) -> Penalty:
        return GroupNorm(_shared_by_channels(weight))


@dataclass(frozen=True)
class Channelwise(Regularizer):
    """The sum of each channel's TV."""

    def penalty(self, problem: Problem, weight: Tensor) -> Penalty:
        return GroupNorm(weight, over=(AXIS,))


@dataclass(frozen=True)
class Anisotropic(Regularizer):
    """Σ of absolute differences."""

    def penalty(self, problem: Problem, weight: Tensor) -> Penalty:
        return GroupNorm(weight, over=())


@dataclass(frozen=True)
class Nuclear(Regularizer):
    """Σ of the nuclear norm of each pixel's Jacobian, which aligns the channels' edges."""

    def penalty(self, problem: Problem, weight: Tensor) -> Penalty:
        return NuclearNorm(_shared_by_channels(weight))


@dataclass(frozen=True)
class H1(Regularizer):
    """½‖∇u‖²."""

    degree: ClassVar[int] = 2

    def penalty(self, problem: Problem, weight: Tensor) -> Penalty:
        return HalfSquare(weight)

    def reach(self, stiffness: float, tol: float, side: int) -> float:
        return math.sqrt(stiffness) * math.log(1 / min(tol, 0.1))  # a fall by e in each √weight


@dataclass(frozen=True)
class Biharmonic(Regularizer):
    """½‖Δu‖², with the image mirrored at its edges: the smoothest way across a gap."""

    degree: ClassVar[int] = 2

    def add_to(self, problem: Problem, weight: Tensor, gradient: Gradient) -> Problem:
        return _with_terms(problem, Term(HalfSquare(weight), Laplacian(gradient)))

    def reach(self, stiffness: float, tol: float, side: int) -> float:
        return (4 * stiffness) ** 0.25 * math.log(1 / min(tol, 0.1))


@dataclass(frozen=True)
class Huber(Regularizer):
    """TV with each norm t replaced by t² / 2δ up to δ and t − δ/2 above.

    `delta` is in the image's values; by default it is 1% of the starting image's range.
    """

    delta: ArrayLike | None = None

    def penalty(self, problem: Problem, weight: Tensor) -> Penalty:
        if self.delta is None:
            delta = per_image(_HUBER_SHARE * problem.scale(), weight)
        else:
            delta = _checked_delta(problem, self.delta)
        return GroupNorm(_shared_by_channels(weight), delta=delta)

    def for_range(self, scale: float) -> Self:
        return dataclasses.replace(self, delta=_HUBER_SHARE * scale) if self.delta is None else self


@dataclass(frozen=True)
class LumaChroma(Regularizer):
    """TV(Φ) + mu · VTV(u − Φ), with Φ = Σ luminance[c] u[c], by default the channels' mean.

    With `delta`, both norms are rounded as in `Huber`.
    """

    mu: ArrayLike = 1.0
    luminance: ArrayLike | None = None
    delta: ArrayLike | None = None

    def add_to(self, problem: Problem, weight: Tensor, gradient: Gradient) -> Problem:
        weight = _shared_by_channels(weight)
        mu = _shared_by_channels(checked_parameter(problem, self.mu, "mu"), "mu")
        delta = None if self.delta is None else _checked_delta(problem, self.delta)
        if self.luminance is None:
            return _with_terms(problem, Term(LumaChromaNorm(weight, mu, delta), gradient))
        if delta is not None:
            raise ValueError("give LumaChroma a delta or a luminance, not both")
        split = LumaChromaTransform(self.luminance, ndim=gradient.ndim)
        total = split(problem.start).shape[1]
        luma, chroma = (gradient @ Channels(a, b, total) @ split for a, b in ((0, 1), (1, total)))
        return _with_terms(
            problem, Term(GroupNorm(weight), luma), Term(ScaledNorm(weight, mu=mu), chroma)
        )

    def reach(self, stiffness: float, tol: float, side: int) -> float:
        return super().reach(stiffness * _largest_factor(self.mu), tol, side)


@dataclass(frozen=True)
class TGV(Regularizer):
    """The least Σ‖∇u − w‖ + ratio · Σ‖sym ∇w‖ over fields w: ramps in place of staircases."""

    has_field: ClassVar[bool] = True
    ratio: ArrayLike = 2.0

    def add_to(self, problem: Problem, weight: Tensor, gradient: Gradient) -> Problem:
        weight = _shared_by_channels(weight)
        ratio = checked_parameter(problem, self.ratio, "ratio", positive=True)
        ratio = _shared_by_channels(ratio, "ratio")
        scale = _FIELD_SCALE / min(gradient.spacing)
        return _with_terms(
            with_unknowns(problem, problem.start.shape[1] * gradient.ndim),
            Term(GroupNorm(weight), GradientMinusField(gradient, scale)),
            Term(GroupNorm(weight, factor=ratio), SymmetrisedGradient(gradient, scale)),
        )

    def reach(self, stiffness: float, tol: float, side: int) -> float:
        return super().reach(stiffness * _largest_factor(self.ratio), tol, side)


REGULARIZERS: dict[str, type[Regularizer]] = {
    "tv": TV,
    "channelwise": Channelwise,
    "anisotropic": Anisotropic,
    "nuclear": Nuclear,
    "lumachroma": LumaChroma,
    "huber": Huber,
    "tgv": TGV,
    "h1": H1,
    "biharmonic": Biharmonic,
}


def resolve_regularizer(
    regularizer: Regularizer | str | None, mu: ArrayLike | None, channels: int
) -> Regularizer:
    """The object that `regularizer=` and `mu=` stand for."""
    if regularizer is None:
        regularizer = "lumachroma" if channels == 3 else "tv"
    if regularizer == "learned":
        raise ValueError(NO_OBJECTIVE)
    if not isinstance(regularizer, Regularizer):
        regularizer = REGULARIZERS[one_of(regularizer, [*REGULARIZERS, "learned"], "regularizer")]()
    if mu is None:
        return regularizer
    if not isinstance(regularizer, LumaChroma):
        raise ValueError(f'mu belongs to regularizer="lumachroma", not to {regularizer}')
    return dataclasses.replace(regularizer, mu=mu)


def rounded_default(delta: ArrayLike, channels: int) -> Regularizer:
    """The default regulariser for so many channels, with Huber's `delta`."""
    return LumaChroma(delta=delta) if channels == 3 else Huber(delta)


def with_bending(problem: Problem, bending: ArrayLike | None, curvature: Operator) -> Problem:
    """The problem plus ½ bending ‖Δu‖², which bridges gaps smoothly where TV would not."""
    if bending is None or (isinstance(bending, numbers.Real) and bending == 0):
        return problem
    factor = checked_parameter(problem, bending, "bending")
    if factor[0].numel() > 1:
        raise ValueError("bending must be a number, or one for each image")
    for module in problem.output.modules():
        if isinstance(module, Channels):  # the regulariser has added unknowns of its own
            curvature @= module
    return dataclasses.replace(problem, smooth=Term(HalfSquare(factor), curvature))


def checked_parameter(
    problem: Problem, value: ArrayLike, name: str, *, positive: bool = False
) -> Tensor:
    """`problem.parameter`, refusing values that would make the problem meaningless."""
    tensor = as_finite(value, name)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real")
    if checkable(tensor) and tensor.numel():
        least = tensor.detach().min().item()
        if least < 0 or (positive and least == 0):
            raise ValueError(
                f"{name} must be {'above' if positive else 'at least'} 0, not {least:g}"
            )
    return problem.parameter(tensor, name)


def with_unknowns(problem: Problem, extra: int) -> Problem:
    """The same problem, with `extra` more channels of unknowns: free, unused and zero at first."""
    channels = problem.start.shape[1]
    image = Channels(0, channels, channels + extra)

    def on_image(term: Term) -> Term:
        return Term(term.functional, term.operator @ image)

    def widened(bound: Tensor | float, free: float) -> Tensor:
        own = image.adjoint(problem.start.new_ones(1, channels, *[1] * (problem.start.ndim - 2)))
        return torch.where(own > 0, own * bound, free)

    box = problem.bounds
    return Problem(
        image.adjoint(problem.start),
        on_image(problem.fit),
        tuple(map(on_image, problem.penalties)),
        problem.smooth and on_image(problem.smooth),
        box and Box(widened(box.lower, -math.inf), widened(box.upper, math.inf)),
        problem.output @ image,
    )


def _checked_delta(problem: Problem, delta: ArrayLike) -> Tensor:
    return _shared_by_channels(checked_parameter(problem, delta, "delta", positive=True), "delta")


def _with_terms(problem: Problem, *terms: Term) -> Problem:
    return dataclasses.replace(problem, penalties=(*problem.penalties, *terms))


def _largest_factor(factor: ArrayLike) -> float:
    return max(1.0, float(as_tensor(factor, "regularizer").detach().max()))


def _shared_by_channels(value: Tensor, name: str = "weight") -> Tensor:
    if value.shape[1] != 1:
        raise ValueError(
            f"{name} differs between channels, but this regulariser couples them; "
            'give one map for all, or use regularizer="channelwise"'
        )
    return value
