"""The multiplier of a projection, by Newton's method."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import readable

STEPS = 32

Newton = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Takes t; returns a decreasing function's relative excess over its level, and the Newton step."""


def monotone_root(newton: Newton, first: Tensor) -> Tensor:
    """The least t ≥ 0 at which a decreasing function is within its level, from the guesses `first`.

    The search is not recorded. Two more Newton steps are, which gives the root its exact first and
    second derivatives. No value leaves the device: only on the CPU does the search end early.
    """
    t, precision = first.detach(), torch.finfo(first.dtype).eps ** (2 / 3)
    low, high = torch.zeros_like(t), torch.full_like(t, torch.inf)
    with torch.no_grad():
        for _ in range(STEPS):
            excess, step = newton(t)
            low, high = torch.where(excess > 0, t, low), torch.where(excess > 0, high, t)
            done = (excess.abs() <= precision) | (step.abs() <= precision * t) | (high == 0)
            proposal = t + step
            between = torch.where(low > 0, (low * high).sqrt(), high / 16)
            safe = (proposal >= low) & (proposal <= high) & (proposal > 0)
            t = torch.where(safe, proposal, torch.where(done, t, between))
            if t.is_cpu and readable(done) and np.all(done.numpy()):
                break
    for _ in range(2 if torch.is_grad_enabled() else 0):
        t = torch.where(t > 0, torch.maximum(t + newton(t)[1], t / 2), t)
    return t


def quotient(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom where bottom is positive, else 0, with finite gradients."""
    positive = bottom > 0
    return torch.where(positive, top, 0) / torch.where(positive, bottom, 1)
