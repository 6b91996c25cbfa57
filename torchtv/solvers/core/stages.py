"""Solving at several scales, for an image with a few samples far outside its range.

Steps that suit the bulk would take for ever to move a highlight, and steps that suit the highlight
leave the bulk rough. So the first stage has the steps and tolerance of the whole range, and each
later one those of a narrower range. Around an extreme sample, errors count against its own size.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.ranges import clipped, robust_range
from torchtv._base.tensors import per_image
from torchtv.operators.padding import dilate
from torchtv.problem import Problem

_RATIO = 16.0
_REACH = 3
_SAFETY_FACTOR = 2.0  # on the error: a stage starts near its solution, so its first moves are short


class Stages(NamedTuple):
    """Each stage's `Problem.span`, and the factor on each sample's error."""

    spans: list[Tensor]
    leniency: Tensor


@torch.no_grad()
def stages_of(problem: Problem, scale: Tensor) -> Stages | None:
    """None if one stage will do: denoising's steps depend on no scale."""
    if problem.span is not None or problem.is_denoising:
        return None
    start = problem.output(problem.start)
    excess = (start - clipped(start, *robust_range(start))).abs() / per_image(scale, start)
    ratios = 1 + excess.flatten(1).amax(1)
    count = round(math.log(float(ratios.max()), _RATIO)) if ratios.numel() else 0
    if count == 0:
        return None
    excess = dilate(excess.amax(1, keepdim=True), _REACH, start.ndim - 2)
    spans = [scale * ratios ** (stage / count) for stage in range(count, -1, -1)]
    return Stages(spans, _SAFETY_FACTOR / (1 + excess))
