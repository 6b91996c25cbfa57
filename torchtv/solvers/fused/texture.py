"""`TextureADMM` with no gradient, for images whose field has a dual variable."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tree import map_tensors
from torchtv.functionals import Functional
from torchtv.functionals.textures import BoundedField, FieldLength
from torchtv.kernels import halves, texture
from torchtv.kernels.runtime import empty_like, over_range, own_copy
from torchtv.problem import Term
from torchtv.solvers.core.iteration import Stepper, hold
from torchtv.solvers.fused import layout
from torchtv.solvers.fused.layout import rows, table
from torchtv.solvers.x_steps.cosine import State


def texture_stepper(
    image: Tensor, term: Term, measure: Functional, relaxation: float
) -> Stepper[State] | None:
    """None if the kernels do not cover this regulariser and this measure of the field."""
    norm = layout.as_norm(term, image)
    is_bounded = isinstance(measure, BoundedField) and measure.radius[0].numel() == 1
    if norm is None or image.ndim != 4 or not (is_bounded or isinstance(measure, FieldLength)):
        return None
    lines = len(image) * image.shape[2], 2 * image.numel()

    def advance(before: State, count: int, active: np.ndarray) -> State:
        moving = ("cartoon", "field", "duals", "force")
        state = dataclasses.replace(
            before, **{n: map_tensors(own_copy, getattr(before, n)) for n in moving}
        )
        (first, second), scale = state.sigmas, state.scale or 1.0
        cut, most = 0 * second, math.inf
        if isinstance(measure, BoundedField):
            cut = second * scale * measure.radius.flatten()
        elif isinstance(measure, FieldLength):
            most = measure.factor / scale
        geometry, lengths = norm.geometry, table(image, relaxation / second)
        penalty = norm.arguments(image, first, relaxation)
        on_field = table(image, second, relaxation, cut, most)
        on_source = table(image, 2 / relaxation, first / second)
        u, force, source = rows(state.cartoon), rows(state.force), empty_like(image)
        g, p, q, pull = (rows(v, 3) for v in (state.field, *state.duals, empty_like(state.field)))
        for _ in range(count):
            over_range(halves.ascend, *lines, p, u, penalty)
            over_range(texture.ascend, *lines, pull, q, g, on_field)
            over_range(halves.pull, *lines, u, pull, geometry)
            over_range(texture.source, *lines, rows(source), (force, p, u), on_source, geometry)
            potential = rows(state.inverse(source))
            over_range(texture.descend, *lines, g, pull, potential, lengths)
            over_range(halves.pull, *lines, u, g, geometry)
            torch.sub(image, state.cartoon, out=state.cartoon)
        return state if active.all() else hold(state, before, active)

    return advance
