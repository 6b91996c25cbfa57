"""What to minimise."""

import dataclasses
from dataclasses import dataclass, field
from typing import TypeVar, cast

import torch
from torch import Tensor

from torchtv._base.closures import closed_over
from torchtv._base.memo import Memo
from torchtv._base.ranges import robust_range
from torchtv._base.tensors import as_tensor, image_sum, per_image, readable, real_dtype
from torchtv._base.tree import map_tensors, tensors
from torchtv.functionals import Box, Functional, HalfSquare, Penalty, SquaredDistance
from torchtv.functionals.distances import Distance
from torchtv.operators.base import Operator, check_broadcast
from torchtv.operators.padding import pad
from torchtv.operators.select import Crop, Identity
from torchtv.typing import ArrayLike

F = TypeVar("F", bound=Functional)


@dataclass(frozen=True)
class Term:
    """f(K x), for a functional f and an operator K."""

    functional: Functional
    operator: Operator = field(default_factory=Identity)
    memo: Memo = field(default_factory=Memo, repr=False, compare=False)

    def holding(self, kind: type[F]) -> F:
        """The functional, which the caller knows to be of this kind."""
        if not isinstance(self.functional, kind):
            raise TypeError(f"this needs a {kind.__name__}, not a {type(self.functional).__name__}")
        return self.functional

    def value(self, x: Tensor) -> Tensor:
        return self.functional.value(self.operator(x))

    def pull(self, p: Tensor, like: Tensor) -> Tensor:
        """The adjoint Kᴴ p, real if `like` is. Solvers call a sum of these the `force`."""
        return _in_space_of(like, self.operator.adjoint(p))

    def gradient(self, x: Tensor) -> Tensor:
        """Kᴴ ∇f(K x), through the normal operator where that is quicker."""
        f, operator = self.functional, self.operator
        if type(f) is HalfSquare and f.weight[0].numel() == 1:
            return f.weight * operator.normal(x)
        if not (operator.prefers_normal and isinstance(f, SquaredDistance)):
            return self.pull(f.gradient(operator(x)), x)
        weights = None if f.confidence is None else f.confidence.square()
        offset = self.memo.get(
            "offset",
            x.dtype,
            tensors((f, operator)),
            lambda: self.pull(f.gradient(torch.zeros_like(f.target)), x),
        )
        return _in_space_of(x, operator.normal(x, weights)) + offset

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """The prox of step · f(K ·), for a term that `has_prox`."""
        if isinstance(self.operator, Identity):
            return self.functional.prox(x, step)
        gram, z = self.operator.gram(x), self.operator(x)
        assert gram is not None
        gram = torch.where(gram > 0, gram, 1)
        step = step if z.ndim == x.ndim else per_image(step, z)
        return x + self.pull((self.functional.prox(z, step * gram) - z) / gram, x)

    def has_prox(self, x: Tensor) -> bool:
        gram = self.operator.gram(x)
        return gram is not None and (gram.ndim == 0 or self.functional.separable)


@dataclass(frozen=True)
class Problem:
    """Minimise `fit` + Σ `penalties` + `smooth` within `bounds`, for each image of a batch.

    Solvers read this as g(x) + h(x) + Σ fᵢ(Kᵢ x), and put the fit wherever it suits them. Several
    unknowns are stacked as channels of x, and terms pick theirs with `operators.Channels`.

    Attributes:
        start: The first guess at x, `(B, C, *size)`.
        fit: The data term or constraint.
        penalties: The regulariser's terms, and any others with a prox.
        smooth: A term with a gradient.
        bounds: A box that holds x.
        output: The map from x to the result, such as a crop.
        load: A linear term: the objective gains −⟨load, x⟩. It needs a solver with `takes_load`.
        span: An override of each image's `scale`, which is otherwise measured on the start.
    """

    start: Tensor
    fit: Term
    penalties: tuple[Term, ...] = ()
    smooth: Term | None = None
    bounds: Box | None = None
    output: Operator = field(default_factory=Identity)
    load: Tensor | None = field(default=None, kw_only=True)
    span: Tensor | None = field(default=None, kw_only=True)

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.fit, *self.penalties, *([self.smooth] if self.smooth else []))

    @property
    def target(self) -> Tensor:
        """The measurements that the fit holds."""
        return cast(Distance, self.fit.functional).target

    @property
    def distance(self) -> Distance:
        """The fit's functional, where that is a distance or a ball."""
        return self.fit.holding(Distance)

    @property
    def penalty(self) -> Penalty:
        """The regulariser's first functional, which holds the weight."""
        return self.penalties[0].holding(Penalty)

    def objective(self, x: Tensor) -> Tensor:
        """The value at x for each image, with constraints counted as met."""
        return torch.stack([term.value(x) for term in self.terms]).sum(0)

    @property
    def is_denoising(self) -> bool:
        """Whether the fit is ½‖x − y‖², so that the objective is 1-strongly convex."""
        f = self.fit.functional
        plain = type(f) is SquaredDistance and f.confidence is None
        return (
            plain and isinstance(self.fit.operator, Identity) and self.smooth is self.load is None
        )

    @property
    def convexity(self) -> float:
        """How strongly convex the fit alone is known to make the objective."""
        f = self.fit.functional
        is_direct = isinstance(self.fit.operator, Identity) and self.smooth is self.load is None
        if self.is_denoising or not (is_direct and isinstance(f, Distance)):
            return float(self.is_denoising)
        return f.least_curvature if f.confidence is None else 0.0

    @property
    def is_convex(self) -> bool:
        return all(term.functional.is_convex for term in self.terms)

    @property
    def is_opaque(self) -> bool:
        """Whether a term runs code from outside, which may hold tensors that no field shows."""
        functionals = (term.functional.is_opaque for term in self.terms)
        parts = (part for term in self.terms for part in term.operator.modules())
        return any(functionals) or any(getattr(part, "is_opaque", False) for part in parts)

    def learned(self) -> list[Tensor]:
        """The tensors of the problem that require a gradient, each once."""
        found = [tensor for tensor in tensors(self) if tensor.requires_grad]
        if self.is_opaque and readable(self.start):
            found += closed_over(self.detach()._evaluate_terms)
        return list({id(tensor): tensor for tensor in found}.values())

    def _evaluate_terms(self) -> None:
        for term in self.terms:
            z = term.operator(self.start)
            if term.functional.is_opaque:
                step = per_image(z.real.new_ones(len(z)), z)
                is_smooth = term.functional.curvature() is not None
                if is_smooth:
                    term.functional.gradient(z.detach())
                else:
                    term.functional.conjugate_prox(z.detach(), step)

    def gap(self, x: Tensor, duals: tuple[Tensor, ...]) -> Tensor:
        """The duality gap at x and the penalties' duals: a bound on the objective's excess.

        It is infinite unless the problem `is_denoising`, and then also bounds ½‖x − minimiser‖².
        """
        if not self.is_denoising:
            return x.real.new_full((len(x),), torch.inf)
        # Summed as Fenchel-Young gaps, each small and non-negative, for the sake of rounding.
        gap, force = x.real.new_zeros(len(x)), torch.zeros_like(x)
        for term, p in zip(self.penalties, duals, strict=True):
            f, z = term.functional, term.operator(x)
            p = f.conjugate_prox(p, torch.full_like(x.real.flatten()[0], 1e-30))  # into the domain
            gap = gap + f.value(z) + f.conjugate(p) - image_sum((p.conj() * z).real)
            force = force + term.pull(p, x)
        free = self.target - force
        best = self.within_bounds(free)
        excess = ((x - best).conj() * (x + best - 2 * free)).real
        return (gap + image_sum(excess) / 2).clamp_min(0)

    def within_bounds(self, x: Tensor) -> Tensor:
        return x if self.bounds is None else self.bounds.project(x)

    def scale(self) -> Tensor:
        """What `tol` is a share of: each start's robust range, else its magnitude, else 1."""
        if self.span is not None:
            return self.span
        low, high = robust_range(self.output(self.start), tight=True)
        # A range of a few roundings, as a filtered constant has, is no range.
        varies = high - low > 16 * torch.finfo(high.dtype).eps * high.abs()
        return torch.where(varies, high - low, torch.where(high != 0, high.abs(), 1))

    def replace(self, **values: ArrayLike) -> "Problem":
        """A copy that shares its operators, with another `weight`, `mu` or such field."""
        known = {f.name for term in self.penalties for f in dataclasses.fields(term.functional)}
        if unknown := values.keys() - known:
            raise ValueError(f"this problem's regulariser has no {', '.join(sorted(unknown))}")
        shaped = {name: self.parameter(value, name) for name, value in values.items()}

        def change(term: Term) -> Term:
            own = {name: value for name, value in shaped.items() if hasattr(term.functional, name)}
            return Term(dataclasses.replace(term.functional, **own), term.operator)

        return dataclasses.replace(self, penalties=tuple(map(change, self.penalties)))

    def parameter(self, value: ArrayLike, name: str) -> Tensor:
        """Shape a number, a value per image or a map of the result for use in a penalty.

        Where the unknown is larger than the result, a map is continued by its edge values.
        """
        tensor = as_tensor(value, name)
        crop = next((m for m in self.output.modules() if isinstance(m, Crop)), None)
        if crop is None or tensor.ndim == 0 or tensor.shape == self.start.shape[:1]:
            return broadcast_parameter(tensor, self.start, name)
        result = crop(self.start)
        tensor = broadcast_parameter(tensor, result, name)
        sizes = tensor.shape[-len(crop.margins) :], result.shape[-len(crop.margins) :]
        margins = [
            m if own == n else (0, 0) for m, own, n in zip(crop.margins, *sizes, strict=True)
        ]
        return pad(tensor, margins, "replicate")

    def to(self, device: torch.device | str) -> "Problem":
        """A copy on another device."""
        return map_tensors(lambda tensor: tensor.to(device), self)

    def detach(self) -> "Problem":
        """A copy that no gradient passes through."""
        return map_tensors(Tensor.detach, self)


def broadcast_parameter(value: ArrayLike, like: Tensor, name: str) -> Tensor:
    """Give a number, one value per image (1-D, on a batch) or a map as many axes as `like`."""
    tensor = as_tensor(value, name).to(like.device, real_dtype(like))
    if tensor.ndim == 1 and len(tensor) == len(like):
        return tensor.reshape(-1, *[1] * (like.ndim - 1))
    tensor = tensor.reshape(*[1] * (like.ndim - tensor.ndim), *tensor.shape)
    check_broadcast(f"{name} of shape", tensor.shape, like.shape)
    return tensor


def _in_space_of(like: Tensor, value: Tensor) -> Tensor:
    return value.real if value.is_complex() and not like.is_complex() else value
