"""Solves that stop early, for tests of what a call does and not of how near it gets."""

import warnings

from torchtv import ConvergenceWarning
from torchtv.solvers.driver import Settings


def cut_short(monkeypatch, steps):
    """For the rest of the test, no solve takes more steps, not even those of a search."""
    limit = Settings.limit.fget
    monkeypatch.setattr(Settings, "limit", property(lambda own: min(limit(own), steps)))
    warnings.simplefilter("ignore", ConvergenceWarning)  # pytest puts the filters back
