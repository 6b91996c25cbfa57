"""Unrolled gradients in less memory."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch.utils.checkpoint import checkpoint

from torchtv.solvers.core import base

if TYPE_CHECKING:
    from torchtv.solvers.core.base import Stepper


def checkpointed(step: Callable[[Any], Any], callback: Callable[[Any], Any] | None) -> "Stepper":
    """A stepper that keeps about √count states, and takes the steps between again in backward."""

    def segment(state: Any, count: int, unseen: Iterator[int]) -> Any:
        for _ in range(count):
            state = step(state)
            if callback and next(unseen, None) is not None:  # spent when the segment is run again
                with torch.no_grad():
                    callback(state)
        return state

    run = partial(checkpoint, segment, use_reentrant=False, preserve_rng_state=False)

    def advance(state: Any, count: int, active: np.ndarray) -> Any:
        before, length = state, math.isqrt(count - 1) + 1
        for done in range(0, count, length):
            steps = min(length, count - done)
            state = run(state, steps, iter(range(steps)))
        return state if active.all() else base.hold(state, before, active)

    return advance
