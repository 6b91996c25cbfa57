"""Models that split an image into a cartoon u and a texture v = image − u."""

import dataclasses
from dataclasses import dataclass
from typing import Literal, Unpack, cast

import torch
from torch import Tensor

from torchtv._base.tensors import one_of, per_image
from torchtv.functionals import AbsoluteDistance, Functional, GroupNorm, Penalty
from torchtv.functionals.textures import (
    BoundedField,
    DivergenceSplit,
    FieldLength,
    OscillationEnergy,
    StripeEnergy,
)
from torchtv.models.assemble import ModelKeywords
from torchtv.models.denoising import denoising
from torchtv.models.regularizers import Huber, checked_parameter, with_unknowns
from torchtv.models.stripes import column_stripes
from torchtv.operators import Channels
from torchtv.problem import Problem, Term
from torchtv.typing import ArrayLike

# The field is stored as g / this. No minimiser changes; one step size then suits both u and g.
_FIELD_SCALE = 4.0


@dataclass(frozen=True)
class Decomposition:
    """A meaning of texture. In each model, a larger parameter moves more into the texture."""

    def problem(self, image: Tensor, **keywords: Unpack[ModelKeywords]) -> Problem:
        """The problem whose result is the cartoon of a `(B, C, *size)` image."""
        raise NotImplementedError


@dataclass(frozen=True)
class Meyer(Decomposition):
    """The least R(u) with v = div g and |g| ≤ `radius` at each pixel.

    Stripes of amplitude a and period T need a radius of a T / 2π. The default is a tenth of the
    image's range.
    """

    radius: ArrayLike | None = None

    def problem(self, image: Tensor, **keywords: Unpack[ModelKeywords]) -> Problem:
        problem = denoising(image, 1.0, **keywords)
        radius = _share_of_range(_MEYER_SHARE, problem) if self.radius is None else self.radius
        radius = checked_parameter(problem, radius, "radius")
        if radius.shape[1] != 1:
            raise ValueError("radius bounds all channels together, so give one map for all")
        return _with_field(problem, image, BoundedField(radius / _FIELD_SCALE))


@dataclass(frozen=True)
class OSV(Decomposition):
    """Osher, Solé and Vese: the least ½‖g‖² + weight · R(u) with v = div g.

    Stripes of amplitude a and period T need a weight of about a T² / 50. The default is a fifth of
    the image's range.
    """

    weight: ArrayLike | None = None

    def problem(self, image: Tensor, **keywords: Unpack[ModelKeywords]) -> Problem:
        weight = self.weight
        if weight is None:
            weight = _share_of_range(OSV_SHARE, denoising(image, 1.0))
        return _with_fit(denoising(image, weight, **keywords), OscillationEnergy(image))


@dataclass(frozen=True)
class L1(Decomposition):
    """The least ‖v‖₁ + weight · R(u): texture is what is thinner than about 2 · weight pixels."""

    weight: ArrayLike = 2.0

    def problem(self, image: Tensor, **keywords: Unpack[ModelKeywords]) -> Problem:
        return _with_fit(denoising(image, self.weight, **keywords), AbsoluteDistance(image))


@dataclass(frozen=True)
class G1(Decomposition):
    """The least Σ|g| + weight · R(u) with v = div g: texture has periods under 2π √weight."""

    weight: ArrayLike = 4.0

    def problem(self, image: Tensor, **keywords: Unpack[ModelKeywords]) -> Problem:
        problem = denoising(image, self.weight, **keywords)
        return _with_field(problem, image, FieldLength(_FIELD_SCALE))


class _HuberByAxis(Huber):
    """A gradient's length would count a star's two sides unequally, and so tilt the sky."""

    def penalty(self, problem: Problem, weight: Tensor) -> Penalty:
        return dataclasses.replace(cast(GroupNorm, super().penalty(problem, weight)), over=())


@dataclass(frozen=True)
class Stripes(Decomposition):
    """The least ½‖v‖² + weight · R(u), with v constant down each column or across each row.

    By default the `direction` is that of the stronger stripes, and the weight follows their
    strength and width. An image with none is left as it is. With a `delta`, R is by default
    Huber's function of each difference; the default weight chooses one too.
    """

    weight: ArrayLike | None = None
    direction: Literal["down", "across"] | None = None
    delta: ArrayLike | None = None

    def problem(self, image: Tensor, **keywords: Unpack[ModelKeywords]) -> Problem:
        model, is_down = self.settled(image)
        if model.delta is not None and keywords.get("regularizer") is keywords.get("mu") is None:
            keywords["regularizer"] = _HuberByAxis(model.delta)
        problem = denoising(image, cast(ArrayLike, model.weight), **keywords)
        return _with_fit(problem, StripeEnergy(image, is_down.to(image.dtype)))

    def settled(self, image: Tensor) -> "tuple[Stripes, Tensor]":
        """The model with its weight, and for each image whether the stripes run down it."""
        if image.ndim != 4:
            raise ValueError(f"stripes are those of images, with ndim=2, not {image.ndim - 2}")
        if self.direction is not None:
            one_of(self.direction, ("down", "across"), "direction")
        is_down = torch.full((len(image),), self.direction != "across", device=image.device)
        if self.weight is not None and self.direction is not None:
            return self, is_down
        down, across = column_stripes(image.detach()), column_stripes(image.detach().mT)
        is_down = down[0] >= across[0] if self.direction is None else is_down
        if self.weight is not None:
            return self, is_down
        _, weight, delta = torch.where(is_down, down, across)
        return Stripes(weight, self.direction, delta if self.delta is None else self.delta), is_down


_MEYER_SHARE, OSV_SHARE = 0.1, 0.2  # of the image's range
DECOMPOSITIONS: dict[str, type[Decomposition]] = {
    "meyer": Meyer,
    "osv": OSV,
    "l1": L1,
    "g1": G1,
    "stripes": Stripes,
}


def resolve_decomposition(model: Decomposition | str) -> Decomposition:
    if isinstance(model, Decomposition):
        return model
    return DECOMPOSITIONS[one_of(model, DECOMPOSITIONS, "model")]()


def scaled(model: Decomposition, factor: float, image: Tensor) -> Decomposition:
    """A model that has its default parameter, with that multiplied."""
    model = model.settled(image)[0] if isinstance(model, Stripes) else model
    name, value = next(iter(vars(model).items()))
    if value is None:
        share = _MEYER_SHARE if isinstance(model, Meyer) else OSV_SHARE
        value = _share_of_range(share, denoising(image, 1.0))
    return dataclasses.replace(model, **{name: factor * value})


def with_texture(problem: Problem, factor: Tensor, length: float) -> Problem:
    """A deblurring problem in u, made one in u + v with the cost factor · ½‖v‖² in H⁻¹.

    The regulariser still sees only u. The result has u's channels, then v's.
    """
    channels, blur = problem.start.shape[1], problem.fit.operator
    texture, both = Channels(channels, 2 * channels, 2 * channels), with_unknowns(problem, channels)
    energy = OscillationEnergy(torch.zeros_like(problem.start), factor, length)
    return Problem(
        both.start,
        Term(problem.fit.functional, both.fit.operator + blur @ texture),
        (*both.penalties, Term(energy, texture)),
        output=problem.output,
    )


def _share_of_range(share: float, problem: Problem) -> Tensor:
    return per_image(share * problem.scale(), problem.start)


def _with_fit(problem: Problem, fit: Functional) -> Problem:
    return dataclasses.replace(problem, fit=Term(fit, problem.fit.operator))


def _with_field(problem: Problem, image: Tensor, measure: Functional) -> Problem:
    """The problem's regulariser, with a further unknown g whose divergence is the texture."""
    first, extra = problem.start.shape[1], image.shape[1] * (image.ndim - 2)
    problem = with_unknowns(problem, extra)
    on_field = Term(measure, Channels(first, first + extra, first + extra))
    return dataclasses.replace(
        problem,
        fit=Term(DivergenceSplit(image, _FIELD_SCALE)),
        penalties=(*problem.penalties, on_field),
    )
