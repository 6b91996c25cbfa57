"""Data terms: how far z is from a measured `target`."""

from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, image_dot, image_sum, readable, safe_sqrt, tiny
from torchtv.functionals.base import Transparent


@dataclass(frozen=True)
class Distance(Transparent):
    """A function of z and `target`, with a `confidence` in each sample from 0 to ∞ (exact)."""

    least_curvature: ClassVar[float] = 0.0
    """A lower bound on its second derivative, with no `confidence`."""

    target: Tensor
    confidence: Tensor | None = None
    has_exact: bool = field(init=False, default=False)

    def __post_init__(self) -> None:
        # Looked at once, here, so that steps need read no value.
        if self.confidence is not None:
            exact = not readable(self.confidence) or bool(self.confidence.amax().isinf())
            object.__setattr__(self, "has_exact", exact)

    def finite_confidence(self) -> Tensor | float:
        """The confidence with 0 for ∞, so that neither values nor gradients meet 0 · ∞."""
        if self.confidence is None:
            return 1.0
        return self.confidence.nan_to_num(posinf=0.0) if self.has_exact else self.confidence

    def keep_exact(self, z: Tensor) -> Tensor:
        """`z`, with the target wherever the confidence is infinite."""
        if self.confidence is None or not self.has_exact:
            return z
        return torch.where(self.confidence.isinf(), self.target, z)


@dataclass(frozen=True)
class SquaredDistance(Distance):
    """½‖confidence · (z − target)‖², for Gaussian noise."""

    separable: ClassVar[bool] = True

    def value(self, z: Tensor) -> Tensor:
        return image_sum(abs2(self.finite_confidence() * (z - self.target))) / 2

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        keep = 1 / (1 + step * self.finite_confidence() ** 2)
        return self.keep_exact(torch.addcmul(self.target, keep, z - self.target))

    def conjugate_prox(self, p: Tensor, step: Tensor) -> Tensor:
        if self.has_exact:
            return super().conjugate_prox(p, step)
        precision = self.finite_confidence() ** 2
        return torch.addcmul(p, step, self.target, value=-1) * (precision / (precision + step))

    def conjugate(self, p: Tensor) -> Tensor:
        scaled = p if self.confidence is None else torch.where(p == 0, 0, p / self.confidence)
        return image_dot(p, self.target) + image_sum(abs2(scaled)) / 2

    def gradient(self, z: Tensor) -> Tensor:
        residual = z - self.target
        return residual if self.confidence is None else self.confidence**2 * residual

    def curvature(self) -> Tensor | float | None:
        if self.confidence is None:
            return 1.0
        return None if self.has_exact else self.confidence.flatten(1).amax(1) ** 2


@dataclass(frozen=True)
class AbsoluteDistance(Distance):
    """‖confidence · (z − target)‖₁, for Laplace and impulse noise."""

    separable: ClassVar[bool] = True

    def value(self, z: Tensor) -> Tensor:
        return image_sum(self.finite_confidence() * (z - self.target).abs())

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        residual = z - self.target
        shrunk = (residual.abs() - step * self.finite_confidence()).clamp_min(0)
        return self.keep_exact(self.target + torch.sgn(residual) * shrunk)

    def conjugate(self, p: Tensor) -> Tensor:
        return image_dot(p, self.target)


@dataclass(frozen=True)
class KullbackLeibler(Distance):
    """Σ confidence · (z − target + target · log(target / z)) over z ≥ 0, for Poisson noise."""

    separable: ClassVar[bool] = True

    def value(self, z: Tensor) -> Tensor:
        return image_sum(self.terms(z))

    def gradient(self, z: Tensor) -> Tensor:
        return self.finite_confidence() * (1 - self.target / self._floored(z))

    def root_curvature(self, z: Tensor) -> Tensor:
        """The root of the second derivative at each sample."""
        return (self.finite_confidence() * self.target).sqrt() / self._floored(z)

    def _floored(self, z: Tensor) -> Tensor:
        return z.maximum(1e-6 * self.target.detach() + tiny(z))

    def terms(self, z: Tensor) -> Tensor:
        floor = tiny(z)
        ratio = self.target.clamp_min(floor).log() - z.clamp_min(floor).log()
        return self.finite_confidence() * (z - self.target + self.target * ratio)

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        length = step * self.finite_confidence()
        shifted, product = z - length, length * self.target
        # Two forms of one root, each free of cancellation on its side.
        larger = (shifted.abs() + safe_sqrt(shifted.square() + 4 * product)) / 2
        return self.keep_exact(torch.where(shifted > 0, larger, product / larger))

    def conjugate_prox(self, p: Tensor, step: Tensor) -> Tensor:
        if self.has_exact:
            return super().conjugate_prox(p, step)
        confidence, scaled = self.finite_confidence(), step * self.target
        root = safe_sqrt((p - confidence).square().addcmul(scaled, torch.as_tensor(4 * confidence)))
        return (p - scaled) * (2 * confidence) / (root + p + confidence).clamp_min(tiny(p))
