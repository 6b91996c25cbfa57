"""Other libraries' linear maps as operators, known by their methods so that none is imported."""

from collections.abc import Iterable, Sequence
from typing import Protocol, cast

import torch
from torch import Tensor

from torchtv.operators.base import Operator
from torchtv.operators.linear import Linear


class Physics(Protocol):
    """What is used of a deepinv `LinearPhysics`."""

    def A(self, x: Tensor, /) -> Tensor: ...
    def A_adjoint(self, y: Tensor, /) -> Tensor: ...


def as_operator(operator: Operator | Physics) -> Operator:
    """Take an operator, or a deepinv `LinearPhysics` without its noise and sensor models."""
    if isinstance(operator, Operator):
        return operator
    if not all(callable(getattr(operator, name, None)) for name in ("A", "A_adjoint")):
        raise TypeError(
            "operator must be a torchtv operator or a linear deepinv physics, not "
            f"{type(operator).__name__}; `torchtv.operators.Linear(forward, adjoint)` makes one"
        )
    # A torchtv operator that was wrapped for deepinv is unwrapped, to keep its structure.
    own = getattr(operator, "torchtv_operator", None)
    return own if isinstance(own, Operator) else Linear(operator.A, operator.A_adjoint)


def unstacked(data: object, operator: Operator | Physics) -> tuple[object, Operator | Physics]:
    """A deepinv stack's list of measurements as one `(B, M)` tensor, and the operator for that.

    Any other pair comes back as it is.
    """
    parts: list[Physics] | None = getattr(operator, "physics_list", None)
    if parts is None or isinstance(data, Tensor):
        return data, operator
    pieces = [cast(Sequence[Tensor], data)[index] for index in range(len(parts))]
    shapes = [piece.shape[1:] for piece in pieces]

    def joined(pieces: Iterable[Tensor]) -> Tensor:
        return torch.cat([piece.flatten(1) for piece in pieces], 1)

    def adjoint(y: Tensor) -> Tensor:
        own = zip(parts, y.split([shape.numel() for shape in shapes], 1), shapes, strict=True)
        return torch.stack([A.A_adjoint(v.unflatten(1, shape)) for A, v, shape in own]).sum(0)

    return joined(pieces), Linear(lambda x: joined(A.A(x) for A in parts), adjoint)
