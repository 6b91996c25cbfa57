"""Choose among a few settings by how well each predicts samples that it has not seen."""

import torch
from torch import Tensor

from torchtv._base.tensors import tiny
from torchtv.problem import Problem
from torchtv.solvers import InexactADMM, driver

_ROUGH = driver.Settings(tol=0, max_iter=7)
_SIGNIFICANT = 1.5  # standard errors
_DECISIVE = 0.5  # of the default's error


def rough_solution(problem: Problem) -> Tensor:
    """The unknowns, near enough to their minimiser to rank the settings."""
    return driver.solve(InexactADMM(), problem, _ROUGH).x


def best_candidate(errors: Tensor) -> Tensor:
    """`(B,)` indices, from `(candidates, B, blocks)` squared errors. The first is the default.

    Another wins only by more than the scatter among the blocks of held-out samples explains.
    """
    errors = errors / errors.amax((0, 2), keepdim=True).clamp_min(tiny(errors))
    gains, totals = errors[:1] - errors, errors.sum(2)
    significant = gains.sum(2) > _SIGNIFICANT * torch.linalg.vector_norm(gains, dim=2)
    wins = significant | (totals < _DECISIVE * totals[:1])
    return torch.where(wins, totals, totals[:1]).argmin(0)
