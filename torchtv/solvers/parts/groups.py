"""Penalties as sums of Euclidean lengths, which is how the classical TV solvers see them."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from torch import Tensor

from torchtv._base.tensors import safe_sqrt, tiny
from torchtv.functionals import GroupNorm, LumaChromaNorm
from torchtv.functionals.norms import AXIS, CHANNEL, squared_lengths
from torchtv.problem import Term


class Group(NamedTuple):
    """Σ radius · |part(z)|, with the length taken `over` some axes.

    `part` is an orthogonal projection, and the parts of one penalty sum to the identity.
    """

    radius: Tensor
    over: tuple[int, ...]
    part: Callable[[Tensor], Tensor]

    def length(self, z: Tensor, smoothing: Tensor | float = 0.0) -> Tensor:
        return safe_sqrt(squared_lengths(z, self.over) + smoothing**2)

    def dot(self, z: Tensor, other: Tensor) -> Tensor:
        products = (z.conj() * other).real
        return products.sum(self.over, keepdim=True) if self.over else products


def groups(term: Term, channels: int) -> list[Group]:
    """The groups whose sum is a penalty with no `lengths_objection`."""
    f = term.functional
    if isinstance(f, GroupNorm):
        return [Group(f.radius(), f.over, lambda z: z)]
    assert isinstance(f, LumaChromaNorm)
    over = (CHANNEL, AXIS)
    return [
        Group(f.radius() / channels**0.5, over, lambda z: z.mean(CHANNEL, True).expand_as(z)),
        Group(f.radius() * f.mu.unsqueeze(AXIS), over, lambda z: z - z.mean(CHANNEL, True)),
    ]


def lengths_objection(terms: Iterable[Term]) -> str | None:
    for f in (term.functional for term in terms):
        if not (isinstance(f, LumaChromaNorm | GroupNorm) and f.delta is None):
            return "needs a regulariser that sums Euclidean lengths, as TV does"
    return None


def semi_implicit_step(term: Term, dual: Tensor, z: Tensor, sigma: Tensor) -> Tensor:
    """Chambolle's (2004) update of a dual field: (p + σ z) / (1 + σ |z| / weight)."""
    ahead, parts = dual + sigma * z, []
    for group in groups(term, z.shape[CHANNEL]):
        denominator = (group.radius + sigma * group.length(group.part(z))).clamp_min(tiny(z))
        parts.append(group.part(ahead) * (group.radius / denominator))
    return sum(parts[1:], parts[0])
