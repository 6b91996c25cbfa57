"""Unrolled gradients in less memory."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch.utils.checkpoint import checkpoint

from torchtv.solvers import base

if TYPE_CHECKING:
    from torchtv.solvers.base import Stepper


def checkpointed(step: Callable[[Any], Any], callback: Callable[[Any], Any] | None) -> "Stepper":
    """A stepper that keeps about √count states, and takes the steps between again in backward."""

    def segment(state: Any, count: int, unseen: list[int]) -> Any:
        for _ in range(count):
            state = step(state)
            if callback and unseen:  # empty when the segment is run again
                unseen.pop()
                with torch.no_grad():
                    callback(state)
        return state

    def advance(state: Any, count: int, active: np.ndarray) -> Any:
        before, length = state, math.isqrt(count - 1) + 1
        for done in range(0, count, length):
            steps = min(length, count - done)
            state = checkpoint(
                segment,
                state,
                steps,
                list(range(steps)),
                use_reentrant=False,
                preserve_rng_state=False,
            )
        return state if active.all() else base.hold(state, before, active)

    return advance
