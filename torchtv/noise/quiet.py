"""Weights that choose the patches which hold noise and little else.

Patches are chosen by some of their frequencies and measured at the others. The two sets are
independent under Gaussian noise, so choosing the quietest patches does not understate it.
"""

import torch
from torch import Tensor

from torchtv.noise.patches import Spectra

EPSILON = 1e-14  # a variance that is rounding error, in an image of unit range


def trusted(patches: Tensor, found: Spectra, alive: Tensor, photons: bool) -> Tensor:
    """Near 0 for patches whose noise was cut off: clipped, painted over or rounded away."""

    def share(marked: Tensor) -> Tensor:
        return marked.float().mean(1, keepdim=True)

    saturated = patches.floor().mean(2)  # the values lie in [0, 1]
    clipped = saturated + 1 - patches.ceil().mean(2)
    changes = patches.diff(dim=2).abs_().ceil_().mean(2)
    usable = (changes > 0.5) & (clipped < 0.06)
    # Zeros and repeated values are also what faint light looks like, but its grain is white.
    coarse, fine = found.bands()
    grainy, living = alive & (coarse < 2 * fine), share(alive)
    faint = (share(usable) < 0.7 * living) & (share(grainy) > 0.02 + living / 3)
    usable = torch.where(faint | photons, alive & (saturated < 0.06), usable)
    # With hardly any usable patch, the image is drawn or noise-free, and its flat parts say so.
    return (usable | (share(usable) < 0.03)).float() + 1e-20


def quietest(detail: Tensor, trust: Tensor, share: float, limit: float = EPSILON) -> Tensor:
    """A soft choice of the trusted patches with `detail` under `limit`, or the lowest `share`."""
    counted = trust > 0.5
    # A quantile, without the cost of sorting every patch.
    lowest = detail.where(counted, torch.inf).topk(int(share * detail.shape[-1]) + 1, largest=False)
    rank = (share * counted.sum(-1, keepdim=True)).long().clamp_max(lowest.values.shape[-1] - 1)
    bound = lowest.values.take_along_dim(rank, -1).nan_to_num(posinf=0).clamp_min(limit)
    return trust * below(detail / bound)


def below(ratio: Tensor) -> Tensor:
    """A smooth step down at 1, so that rounding errors cannot change a choice."""
    return ratio.clamp(1e-2, 30).square_().square_().square_().add_(1).reciprocal_()
