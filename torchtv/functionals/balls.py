"""Constraints on how far z is from a measured `target`, with exact projections."""

from dataclasses import KW_ONLY, dataclass, fields
from typing import ClassVar

import torch
from torch import Tensor

from torchtv._base.devices import widest
from torchtv._base.tensors import abs2, per_image, readable, safe_sqrt, tiny
from torchtv.functionals.base import Indicator
from torchtv.functionals.distances import (
    AbsoluteDistance,
    Distance,
    KullbackLeibler,
    SquaredDistance,
)
from torchtv.functionals.norms import squared_lengths
from torchtv.functionals.roots import monotone_root, quotient

_SMALL = 1e-3  # of the data's range


@dataclass(frozen=True)
class Ball(Distance, Indicator):
    """The constraint size(z) ≤ radius, on each image or on each region of it.

    Attributes:
        radius: `(B,)`, or `(B, regions)` with `labels`. The batch's axis may have length one.
        labels: The region of each sample: integers from 0 that broadcast against `target`.
        limit: `(B, 1)`, the largest multiplier. A constraint that would need more becomes a penalty
            on its excess, so a problem has a solution even if the ball is out of reach.
    """

    distance: ClassVar[type[Distance]]

    power: ClassVar[int] = 1
    """The `penalised` data term is size^power / power."""

    slack: ClassVar[float] = 5.0
    """A solve may miss the radius by this many times `tol`, as a share of the radius."""

    _: KW_ONLY
    radius: Tensor
    labels: Tensor | None = None
    limit: Tensor | None = None

    def __post_init__(self) -> None:
        radius = self.radius if self.radius.ndim == 2 else self.radius.reshape(-1, 1)
        object.__setattr__(self, "radius", radius.expand(len(self.target), -1))
        if not readable(radius) or bool((radius == 0).any()):  # no finite multiplier would do
            confidence = radius.new_ones(()) if self.confidence is None else self.confidence
            exact = self.spread(self.radius == 0) & (confidence > 0)
            object.__setattr__(self, "confidence", torch.where(exact, torch.inf, confidence))
        super().__post_init__()

    def size(self, z: Tensor) -> Tensor:
        """What the radius bounds, as `(B, regions)`. Samples that are kept exactly count as 0."""
        raise NotImplementedError

    def multiplier(self, z: Tensor) -> Tensor:
        """The step of `penalised().prox` that projects z on the ball, as `(B, regions)`."""
        raise NotImplementedError

    def penalised(self, factors: Tensor | None = None) -> Distance:
        """The data term of which this ball is a level set, with a factor on each region's part."""
        distance = object.__new__(self.distance)  # the constructor would read the confidence again
        vars(distance).update({field.name: getattr(self, field.name) for field in fields(distance)})
        if factors is not None:
            confidence = self.finite_confidence() * self.spread(factors ** (1 / self.power))
            if self.confidence is not None and self.has_exact:
                confidence = torch.where(self.confidence.isinf(), torch.inf, confidence)
            vars(distance).update(confidence=confidence)
        return distance

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        return self.penalised().prox(z, self.reach(z, step))

    def misfit(self, z: Tensor, p: Tensor, step: Tensor) -> Tensor:
        """The worst region's violation of complementary slackness, for z and its dual p.

        It is a share of the radius, or of the size of a very small residual if that is larger.
        """
        wanted = self.size(self.prox(z + step * p, step))
        flat = self.target.flatten(1)
        small = _SMALL * per_image((flat - flat[:, :1]).abs().amax(1), z)
        unit = torch.maximum(self.radius, self.size(self.target + small))
        return quotient((self.size(z) - wanted).abs(), unit * (self.radius > 0)).amax(1)

    def reach(self, z: Tensor, step: Tensor) -> Tensor:
        """Each sample's `multiplier`, within the `limit`."""
        t = self.multiplier(z)
        if self.limit is not None:
            t = torch.minimum(t, step.reshape(-1, 1) * self.limit)
        return self.spread(t)

    def spread(self, values: Tensor) -> Tensor:
        """Give each sample its region's value."""
        if self.labels is None:
            return values.reshape(-1, *[1] * (self.target.ndim - 1))
        labels = self.labels.expand(len(values), *self.labels.shape[1:])
        return values.gather(1, labels.flatten(1)).reshape(labels.shape)

    def total(self, values: Tensor) -> Tensor:
        """The sum over each region, as `(B, regions)`."""
        if self.labels is None:
            return values.flatten(1).sum(1, keepdim=True)
        values, labels = torch.broadcast_tensors(values, self.labels)
        # A scattered sum is sequential, so single precision would lose a large region's tail.
        wide = values.to(widest(values))
        sums = wide.new_zeros(self.radius.shape).scatter_add(1, labels.flatten(1), wide.flatten(1))
        return sums.to(values.dtype)

    def _excess(self, size: Tensor) -> Tensor:
        return quotient(size, self.radius) - 1


@dataclass(frozen=True)
class L2Ball(Ball):
    """‖confidence · (z − target)‖₂ ≤ radius."""

    distance = SquaredDistance
    power = 2

    def size(self, z: Tensor) -> Tensor:
        return safe_sqrt(self.total(abs2(self.finite_confidence() * (z - self.target))))

    def multiplier(self, z: Tensor) -> Tensor:
        if self.confidence is None:
            return self._excess(self.size(z)).clamp_min(0)
        precision = self.finite_confidence() ** 2
        squares = precision * abs2(z - self.target)

        # 1 / size is concave in t, and linear where all confidences are equal.
        def newton(t: Tensor) -> tuple[Tensor, Tensor]:
            keep = 1 / (1 + self.spread(t) * precision)
            kept = squares * keep.square()
            total = self.total(kept)
            excess = self._excess(safe_sqrt(total))
            return excess, excess * quotient(total, self.total(kept * (keep * precision)))

        return monotone_root(newton, torch.zeros_like(self.radius))


@dataclass(frozen=True)
class _GroupedBall(Ball):
    """A ball on the Euclidean lengths of z − target `over` some axes, such as a field's."""

    _: KW_ONLY
    over: tuple[int, ...] = ()

    def lengths(self, residual: Tensor) -> Tensor:
        return safe_sqrt(squared_lengths(residual, self.over)) if self.over else residual.abs()


@dataclass(frozen=True)
class L1Ball(_GroupedBall):
    """Σ confidence · |z − target| ≤ radius, where | · | is the length `over` some axes, if any."""

    distance = AbsoluteDistance

    def size(self, z: Tensor) -> Tensor:
        return self.total(self.finite_confidence() * self.lengths(z - self.target))

    def multiplier(self, z: Tensor) -> Tensor:
        lengths, confidence = self.lengths(z - self.target), self.finite_confidence()
        weighted = self.confidence is not None
        if weighted:
            lengths, precision = confidence * lengths, confidence**2

        if self.labels is None and not z.is_cpu:  # where each round of a search is many launches
            slopes = torch.as_tensor(precision) if weighted else torch.ones_like(lengths)
            return _l1_threshold(lengths, slopes, self.radius)

        # The size is convex and piecewise linear in t, so the steps end on the root itself.
        def newton(t: Tensor) -> tuple[Tensor, Tensor]:
            left = (lengths - (precision * self.spread(t) if weighted else self.spread(t))).relu()
            size = self.total(left)
            slope = self.total(precision * left.sign() if weighted else left.sign())
            return self._excess(size), quotient(size - self.radius, slope)

        return monotone_root(newton, torch.zeros_like(self.radius))

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        if not self.over:
            return super().prox(z, step)
        residual, cut = z - self.target, self.reach(z, step) * self.finite_confidence()
        lengths = self.lengths(residual)
        return self.keep_exact(self.target + residual * ((lengths - cut).relu() / lengths))


def _l1_threshold(lengths: Tensor, slopes: Tensor, radius: Tensor) -> Tensor:
    """The least t ≥ 0 with Σ max(lengths − t · slopes, 0) ≤ radius, by sorting."""
    lengths, slopes = (part.flatten(1) for part in torch.broadcast_tensors(lengths, slopes))
    order = (lengths / slopes.clamp_min(tiny(slopes))).argsort(dim=1, descending=True)
    above, slope = (part.gather(1, order).cumsum(1) for part in (lengths, slopes))
    return ((above - radius) / slope.clamp_min(tiny(slopes))).amax(1, keepdim=True).relu()


@dataclass(frozen=True)
class LInfBall(_GroupedBall):
    """confidence · |z − target| ≤ radius everywhere, with | · | as for `L1Ball`."""

    slack = 20.0  # the worst of all samples settles long after the image has

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return not self.over

    def size(self, z: Tensor) -> Tensor:
        lengths = self.finite_confidence() * self.lengths(z - self.target)
        if self.labels is None:
            return lengths.flatten(1).amax(1, keepdim=True)
        lengths, labels = (v.flatten(1) for v in torch.broadcast_tensors(lengths, self.labels))
        return torch.zeros_like(self.radius).scatter_reduce(1, labels, lengths, "amax")

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        residual, radius = z - self.target, self.spread(self.radius).clamp_min(tiny(z))
        if self.confidence is None and not self.over and not residual.is_complex():
            return self.target + residual.clamp(-radius, radius)
        lengths = self.finite_confidence() * self.lengths(residual)
        return self.keep_exact(self.target + residual * (radius / torch.maximum(lengths, radius)))


@dataclass(frozen=True)
class KullbackLeiblerBall(Ball):
    """Σ confidence · (z − target + target · log(target / z)) ≤ radius, over z ≥ 0."""

    distance = KullbackLeibler

    def size(self, z: Tensor) -> Tensor:
        return self.total(self.penalised().terms(z.clamp_min(0)))  # type: ignore[attr-defined]

    def multiplier(self, z: Tensor) -> Tensor:
        distance, confidence = self.penalised(), self.finite_confidence()

        # Near the target the divergence is a weighted square, so 1 / √size is nearly linear in t.
        def newton(t: Tensor) -> tuple[Tensor, Tensor]:
            t = self.spread(t)
            u = distance.prox(z, t)
            size, floor = self.size(u), tiny(z)
            denominator = (u.square() + t * confidence * self.target).clamp_min(floor**2)
            slope = self.total((confidence * (u - self.target)).square() / denominator)
            excess = safe_sqrt(quotient(size, self.radius)) - 1
            return excess, torch.where(slope > 0, excess * quotient(2 * size, slope), -self.radius)

        with torch.no_grad():
            ones = torch.ones_like(z)
            typical = quotient(self.total(self.target + z.abs()), self.total(confidence * ones))
            first = torch.where(self.size(z) > self.radius, typical / 4, 0)
        return monotone_root(newton, first)
