"""The warnings of the package, apart from torch so that the command line can filter them."""

import inspect
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_records: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())


class ConvergenceWarning(UserWarning):
    """A solve ended at `max_iter`, short of `tol`."""


class DataWarning(UserWarning):
    """The input is probably not what the caller meant, or the output could not hold the result."""


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """List the messages that `warn` gives in this block, each once, whatever the filters show."""
    messages: list[str] = []
    token = _records.set((*_records.get(), messages))
    try:
        yield messages
    finally:
        _records.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package and torch."""
    for messages in _records.get():
        messages += [message] * (message not in messages)
    own = os.path.dirname(__file__)
    files = (own, getattr(sys.modules.get("torch"), "__file__", own))
    inside = tuple(os.path.dirname(file) + os.sep for file in files)
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_back and frame.f_code.co_filename.startswith(inside):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
