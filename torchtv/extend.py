"""The parts that tasks, rules and networks are made of, for your own. See docs/extending.md.

`unrolled` is built on the public modules and this one alone.
"""

from torchtv._base.tensors import as_finite, in_transform, one_of, probe, readable, whole
from torchtv.calls.arrays import Layout, take_image, take_values
from torchtv.calls.job import Job, Outcome
from torchtv.calls.missing import fill_by_phase, fill_with_mean
from torchtv.calls.options import Options, is_task, task
from torchtv.calls.samples import take_samples, with_scattered_noise
from torchtv.calls.transforms import inside_the_graph, is_mapped, one_by_one
from torchtv.io.atomic import atomic_path
from torchtv.large.tiling import spans
from torchtv.learned.grouping import Grouping
from torchtv.learned.prior import Prior
from torchtv.learned.rule import keywords_for
from torchtv.models.fidelity import checked_confidence
from torchtv.models.regularizers import REGULARIZERS
from torchtv.noise.estimate import estimate_noise
from torchtv.noise.local import local_mean
from torchtv.noise.model import NoiseModel
from torchtv.operators.foreign import Physics, as_operator
from torchtv.operators.linear import on_batches
from torchtv.operators.transforms.colour import opponent_basis
from torchtv.solvers.gradients.checkpoint import checkpointed
from torchtv.solvers.parts.data_step import DataStep, data_step
from torchtv.solvers.registry import check_fit
from torchtv.tasks.pipeline import prepared, run
from torchtv.weights.auto.risk import stein_risk
from torchtv.weights.base import Weight, WeightRule
from torchtv.weights.registry import resolve_weight

__all__ = [
    "REGULARIZERS",
    "DataStep",
    "Grouping",
    "Job",
    "Layout",
    "NoiseModel",
    "Options",
    "Outcome",
    "Physics",
    "Prior",
    "Weight",
    "WeightRule",
    "as_finite",
    "as_operator",
    "atomic_path",
    "check_fit",
    "checked_confidence",
    "checkpointed",
    "data_step",
    "estimate_noise",
    "fill_by_phase",
    "fill_with_mean",
    "in_transform",
    "inside_the_graph",
    "is_mapped",
    "is_task",
    "keywords_for",
    "local_mean",
    "on_batches",
    "one_by_one",
    "one_of",
    "opponent_basis",
    "prepared",
    "probe",
    "readable",
    "resolve_weight",
    "run",
    "spans",
    "stein_risk",
    "take_image",
    "take_samples",
    "take_values",
    "task",
    "whole",
    "with_scattered_noise",
]
