"""The statement that all models share: D(A u, y) + weight · R(u)."""

import math
from typing import TypedDict

from torch import Tensor

from torchtv._base.tensors import readable
from torchtv.functionals import Box
from torchtv.models.fidelity import checked_confidence, fidelity
from torchtv.models.regularizers import Regularizer, checked_parameter, resolve_regularizer
from torchtv.operators import Gradient, Operator
from torchtv.operators.differences.gradient import Spacing
from torchtv.operators.select import Identity
from torchtv.problem import Problem, Term
from torchtv.typing import ArrayLike


class ModelKeywords(TypedDict, total=False):
    """The keywords that every model passes on to `assemble`."""

    regularizer: Regularizer | str | None
    mu: ArrayLike | None
    noise: str
    sigma: ArrayLike | None
    confidence: ArrayLike | None
    radius: ArrayLike | None
    bounds: tuple[float | None, float | None] | None
    spacing: Spacing


def assemble(
    data: Tensor,
    operator: Operator | None,
    start: Tensor,
    weight: ArrayLike,
    output: Operator | None = None,
    known: Tensor | None = None,
    *,
    regularizer: Regularizer | str | None = None,
    mu: ArrayLike | None = None,
    noise: str = "gaussian",
    sigma: ArrayLike | None = None,
    confidence: ArrayLike | None = None,
    radius: ArrayLike | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    spacing: Spacing = None,
) -> Problem:
    """Build a problem from what a model knows, and the keywords that every model takes.

    Args:
        data: The measurements y, `(B, ...)`.
        operator: A, or None for the identity.
        start: A first guess at u, `(B, C, *size)`.
        output: The map from u to the result.
        known: False where `data` holds no measurement.
        sigma: The noise's level, on which only the Rician data term depends.
    """
    if not 3 <= start.ndim <= 5:
        raise ValueError(f"models take (B, C, *size) tensors, not shape {tuple(start.shape)}")
    fit = fidelity(data, noise, checked_confidence(confidence, data, known), radius, sigma)
    box = _box(bounds, noise, start)
    problem = Problem(
        start if box is None else box.project(start),
        Term(fit, operator or Identity()),
        bounds=box,
        output=output or Identity(),
    )
    regularizer = resolve_regularizer(regularizer, mu, start.shape[1])
    weight = checked_parameter(problem, weight, "weight")
    return regularizer.add_to(problem, weight, Gradient(start.ndim - 2, spacing))


def _box(bounds: tuple[float | None, float | None] | None, noise: str, start: Tensor) -> Box | None:
    if bounds is None:
        return Box(lower=0.0) if noise in ("poisson", "rician") else None
    if start.is_complex():
        raise ValueError("bounds need a real image: complex numbers have no order")
    try:
        lower, upper = bounds
        lower = 0.0 if lower is None and noise == "rician" else lower
        low = -math.inf if lower is None else float(_detached(lower))
        high = math.inf if upper is None else float(_detached(upper))
    except (TypeError, ValueError):
        raise TypeError(f"bounds must be (lower, upper), numbers or None, not {bounds!r}") from None
    if not low <= high or low == math.inf or high == -math.inf:
        raise ValueError(f"bounds must have lower ≤ upper, not {bounds!r}")

    def kept(given: float | Tensor | None, value: float) -> float | Tensor:
        is_learned = isinstance(given, Tensor) and (given.requires_grad or not readable(given))
        return given.to(start).reshape(()) if isinstance(given, Tensor) and is_learned else value

    return Box(kept(lower, low), kept(upper, high))


def _detached(value: float | Tensor) -> float | Tensor:
    return value.detach() if isinstance(value, Tensor) else value
