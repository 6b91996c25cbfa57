"""The rules by name."""

from typing import Any

from torchtv._base.tensors import one_of
from torchtv.calls.arrays import Layout
from torchtv.calls.batches import EachImage
from torchtv.calls.job import Job
from torchtv.weights.auto.exact import Exact
from torchtv.weights.auto.rule import Auto
from torchtv.weights.base import Automatic, Constrained, Fixed, Stated, WeightRule
from torchtv.weights.constrained.discrepancy import Discrepancy, Local
from torchtv.weights.iterative.refinement import Bregman, DualNorm, Hierarchical
from torchtv.weights.rician import ForMagnitudes

RULES: dict[str, type[WeightRule]] = {
    "auto": Auto,
    "discrepancy": Discrepancy,
    "local": Local,
    "bregman": Bregman,
    "dual-norm": DualNorm,
    "hierarchical": Hierarchical,
}


def resolve_weight(
    weight: Any, job: Job, layout: Layout, automatic: WeightRule | None = None
) -> WeightRule:
    """The rule that a task's `weight` stands for. `automatic` is the task's own for "auto"."""
    rule = _rule(weight, job, layout, automatic)
    if job.options.noise == "rician":
        if not rule.is_local:
            raise ValueError(
                'noise="rician" takes weight="auto" or numbers: no other rule or radius'
            )
        rule = ForMagnitudes(rule) if isinstance(rule, Automatic) else rule
    if job.options.strength != 1 and not rule.takes_strength:
        raise ValueError(
            'strength is a factor on the automatic weight, so it needs weight="auto", with no '
            "radius and no uniform noise; scale the weight that you give instead"
        )
    return rule


def _rule(weight: Any, job: Job, layout: Layout, automatic: WeightRule | None) -> WeightRule:
    if job.options.radius is not None:
        if not (isinstance(weight, str) and weight == "auto"):
            raise ValueError("give weight or radius, not both")
        return Constrained()
    if isinstance(weight, WeightRule):
        return weight
    if not isinstance(weight, str):
        return Fixed(weight if isinstance(weight, EachImage) else layout.take_map(weight, "weight"))
    if weight == "auto" and job.options.noise == "uniform":  # it has only a constrained form
        weight = "discrepancy"
    if weight == "auto" and getattr(job.options.regularizer, "fixed_steps", None):
        return Stated()
    if weight == "auto" and automatic is not None:
        return automatic
    if weight == "auto" and job.psf is None and job.is_noise_free:
        return Exact()
    return RULES[one_of(weight, RULES, "weight (if not a number)")]()
