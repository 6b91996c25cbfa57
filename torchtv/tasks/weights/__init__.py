"""Rules that `weight=` stands for. Each turns a job into an outcome."""

from importlib import import_module
from typing import Any

from torchtv._tensors import one_of
from torchtv.tasks.arrays import Layout
from torchtv.tasks.job import Job
from torchtv.tasks.weights.base import Constrained, Fixed, WeightRule

RULES = {
    "auto": ("auto", "Auto"),
    "discrepancy": ("discrepancy", "Discrepancy"),
    "local": ("discrepancy", "Local"),
    "bregman": ("iterative", "Bregman"),
    "dual-norm": ("iterative", "DualNorm"),
    "hierarchical": ("iterative", "Hierarchical"),
}
"""Each name for `weight=`, with its module and class."""


def resolve_weight(weight: Any, job: Job, layout: Layout) -> WeightRule:
    if job.options.radius is not None:
        if not (isinstance(weight, str) and weight == "auto"):
            raise ValueError("give weight or radius, not both")
        return Constrained()
    if isinstance(weight, WeightRule):
        return weight
    if not isinstance(weight, str):
        return Fixed(layout.take_map(weight, "weight"))
    if weight == "auto" and job.options.noise == "uniform":  # it has only a constrained form
        weight = "discrepancy"
    module, name = RULES[one_of(weight, RULES, "weight (if not a number)")]
    return getattr(import_module(f"{__name__}.{module}"), name)()
