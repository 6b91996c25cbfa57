"""What solvers may ask of a convex function."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor


@dataclass(frozen=True)
class Functional:
    """A convex function f of each image of a batch.

    A subclass is a frozen dataclass with `value`, and either `prox` or `conjugate_prox`: Moreau's
    identity gives the other. A smooth one may give `gradient` and `curvature` instead. `step` is a
    positive tensor that broadcasts against the argument, and is constant within an image unless
    the functional is `separable`.
    """

    separable: ClassVar[bool] = False
    """Whether f is a sum of functions of single samples."""

    is_convex: ClassVar[bool] = True
    """If not, steps are neither over-relaxed nor accelerated."""

    is_opaque: ClassVar[bool] = True
    """Whether its methods may use tensors that are not its fields. This package's do not."""

    def value(self, z: Tensor) -> Tensor:
        """f(z) for each image. A constraint counts as zero: its prox is what enforces it."""
        raise NotImplementedError

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        """The u that minimises step · f(u) + ½‖u − z‖²."""
        if type(self).conjugate_prox is Functional.conjugate_prox:
            raise NotImplementedError(f"{type(self).__name__} needs `prox` or `conjugate_prox`")
        return z - step * self.conjugate_prox(z / step, 1 / step)

    def conjugate_prox(self, p: Tensor, step: Tensor) -> Tensor:
        """The prox of the convex conjugate f*."""
        return p - step * self.prox(p / step, 1 / step)

    def conjugate(self, p: Tensor) -> Tensor:
        """f*(p) for each image, for p in the domain of f*."""
        raise NotImplementedError

    def gradient(self, z: Tensor) -> Tensor:
        """∇f(z), if f has a `curvature`."""
        raise NotImplementedError

    def curvature(self) -> Tensor | float | None:
        """A Lipschitz constant of ∇f, for each image or for all; None if f is not smooth."""
        return None

    def stiffness(self, size: Tensor) -> Tensor | None:
        """The secant curvature |∂f| / |z| at |z| ≈ `size`, from which solvers choose steps."""
        return None


@dataclass(frozen=True)
class Transparent(Functional):
    """A functional whose fields are all that it depends on."""

    is_opaque: ClassVar[bool] = False


@dataclass(frozen=True)
class Indicator(Transparent):
    """A constraint. Its prox is the projection on its set."""

    def value(self, z: Tensor) -> Tensor:
        return z.real.new_zeros(len(z))
