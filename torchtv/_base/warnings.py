"""The warnings of the package, apart from torch so that the command line can filter them."""

import inspect
import os
import sys
import warnings


class ConvergenceWarning(UserWarning):
    """A solve ended at `max_iter`, short of `tol`."""


class DataWarning(UserWarning):
    """The input is probably not what the caller meant, or the output could not hold the result."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package and torch."""
    own = os.path.dirname(__file__)
    files = (own, getattr(sys.modules.get("torch"), "__file__", own))
    inside = tuple(os.path.dirname(file) + os.sep for file in files)
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_back and frame.f_code.co_filename.startswith(inside):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
