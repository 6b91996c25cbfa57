"""How a file's failure is told, and what was left out of it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torchtv._base.warnings import DataWarning, warn

CUT_OFF = "the file is cut off; copy or download it again"

_omissions: ContextVar[list[str]] = ContextVar("omissions")


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report a decoder's failure as a one-line ``ValueError`` that starts with the file's name.

    Decoders raise a dozen types on damaged input. Errors of the system (no such file, no
    permission, no memory, a missing library) keep their own type.
    """
    try:
        yield
    except (MemoryError, ImportError, Warning):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno is not None and error.filename is not None:
            raise
        cause = " ".join(str(error).split()) or type(error).__name__
        if type(error) is not ValueError:
            cause = f"the file is damaged or cut off ({cause})"
        raise ValueError(f"{os.fspath(path)}: {cause}") from error


def leave_out(message: str) -> None:
    """Warn that the result lacks images or tables of its source. It may then not replace it."""
    _omissions.get([]).append(message)
    warn(message, DataWarning)


@contextmanager
def omissions() -> Iterator[list[str]]:
    """Collect what `leave_out` is told within the block."""
    token = _omissions.set(messages := list[str]())
    try:
        yield messages
    finally:
        _omissions.reset(token)
