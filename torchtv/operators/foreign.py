"""Other libraries' linear maps as operators, known by their methods so that none is imported."""

from typing import Protocol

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
    # One of ours in deepinv's clothing still knows its structure.
    own = getattr(operator, "torchtv_operator", None)
    return own if isinstance(own, Operator) else Linear(operator.A, operator.A_adjoint)
