"""Unrolled gradients in less memory."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch.utils.checkpoint import checkpoint

from torchtv.solvers.core.iteration import Stepper, T, hold


def checkpointed(step: Callable[[T], T], callback: Callable[[T], object] | None) -> Stepper[T]:
    """A stepper that keeps about √count states, and takes the steps between again in backward."""

    def segment(state: T, count: int, unseen: Iterator[int]) -> T:
        for _ in range(count):
            state = step(state)
            if callback and next(unseen, None) is not None:  # spent when the segment is run again
                with torch.no_grad():
                    callback(state)
        return state

    run = partial(checkpoint, segment, use_reentrant=False, preserve_rng_state=False)

    def advance(state: T, count: int, active: np.ndarray) -> T:
        before, length = state, math.isqrt(count - 1) + 1
        for done in range(0, count, length):
            steps = min(length, count - done)
            state = run(state, steps, iter(range(steps)))
        return state if active.all() else hold(state, before, active)

    return advance
