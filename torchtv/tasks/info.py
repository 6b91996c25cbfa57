"""What `return_info=True` reports."""

from dataclasses import dataclass

from torch import Tensor

from torchtv.solvers.solution import Check


@dataclass(frozen=True, kw_only=True)
class Info:
    """The report of a task. Each field's first axis is the batch, of length 1 for one image.

    Attributes:
        converged: Whether the estimated error is within `tol`.
        iterations: The number of steps taken.
        gap: The duality gap, a bound on the objective's excess; infinite but for Gaussian denoising.
        weight: The weight used; None for a constraint.
        sigma: The noise level, given or estimated; None if it was neither given nor needed.
        history: The iteration and the estimated error at each check.
    """

    converged: Tensor
    iterations: Tensor
    gap: Tensor
    weight: Tensor | None
    sigma: Tensor | None
    history: list[list[Check]]
