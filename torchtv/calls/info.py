"""What `return_info=True` reports."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchtv.calls.job import WeightRule
from torchtv.solvers.core.solution import Check
from torchtv.typing import Array


@dataclass(frozen=True, kw_only=True)
class Info:
    """The report of a task. Each field's first axis is the batch, of length 1 for one image.

    Attributes:
        converged: Whether the estimated error is within `tol`.
        iterations: The number of steps taken.
        gap: The duality gap, which bounds the objective's excess; finite for Gaussian denoising.
        weight: The weight used; None for a constraint.
        sigma: The noise level, given or estimated; None if it was neither given nor needed.
        history: The iteration and the estimated error at each check.
        settings: The keywords that were chosen: `task(data, **settings)` gives the same result, to
            `tol`, with no search. Maps are held as the data was.
        rule: For `weight="auto"`, the same choice as one object. As the `weight` of a similar
            image, such as the next frame, it needs no search and makes its maps from that image.
        weight_map: The weight, where the automatic one differs between pixels or channels.
            `weight` is then a typical value.
        bending: The bending of `resample` or `zoom`, if it was chosen automatically.
        radius: The noise's size, to which a rule held the residual; for "local", in each region.
        regions: For "local", each pixel's region, numbered from 0.
        multipliers: For "local", each region's γ: the result minimises R + Σ γ · that region's D.
        residuals: For an iteration such as "bregman", the residual's size after each of its steps.
        layers: For "hierarchical", `(B, steps, C, *size)`; zero after an image's last step.
        psf: The kernel that a name stood for, or the estimate, as `estimate_psf` gives it.
        psf_kind: Each image's kind of blur: "shake", "motion", "disk", "gaussian" or "none".
        psf_confidence: From 0 to 1, the chance that the result is clearly sharper; for "none", that
            there was no blur to undo.
        psf_runners_up: For each image, the `psf` argument, kernel and confidence of the best
            estimate of each other kind.
        transforms: For `combine`, each frame's `(3, 3)` map to the first one's pixels, as for
            `operators.Warp`; NaN for a frame that was left out.
        misfit: For `combine`, each frame's typical distance from the others, which is its noise.
        rejected: For `combine`, the share of each frame that the others do not bear out.
        warnings: The message of each `ConvergenceWarning` and `DataWarning` of the call.
    """

    converged: Tensor
    iterations: Tensor
    gap: Tensor
    weight: Tensor | None
    sigma: Tensor | None
    history: list[list[Check]]
    settings: dict[str, Any] = field(default_factory=dict)
    rule: WeightRule | None = None
    weight_map: Tensor | None = None
    bending: Tensor | None = None
    radius: Tensor | None = None
    regions: Tensor | None = None
    multipliers: Tensor | None = None
    residuals: list[list[float]] | None = None
    layers: Tensor | None = None
    psf: Array | None = None
    psf_kind: list[str] | None = None
    psf_confidence: Tensor | None = None
    psf_runners_up: list[list[tuple[str, Tensor, float]]] | None = None
    transforms: Tensor | None = None
    misfit: Tensor | None = None
    rejected: Tensor | None = None
    warnings: list[str] = field(default_factory=list)
