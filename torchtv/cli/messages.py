"""Errors and warnings as single plain lines on standard error."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


def say(kind: str, message: str) -> None:
    """Print an error or a warning. It bypasses rich, which would wrap names and eat brackets."""
    line = " ".join(part.strip() for part in message.splitlines())
    print(f"torchtv: {kind}: {line}", file=sys.stderr)


def explain(error: Exception, subject: object = None) -> str:
    """What went wrong, starting with the name of the file concerned."""
    if isinstance(error, OSError) and error.strerror:
        message = error.strerror.lower()
        if isinstance(error.filename, str | bytes | os.PathLike):
            message = f"{os.fsdecode(error.filename)}: {message}"
    elif isinstance(error, MemoryError) and error.__cause__ is not None:
        message = str(error)  # of a file's reading, which no tile would help
    elif isinstance(error, MemoryError) or "allocate memory" in str(error):
        message = "out of memory; try --tile 1024, or a smaller image"
    elif isinstance(error, ValueError | TypeError | ImportError | OSError):
        message = str(error)
    else:
        message = f"{type(error).__name__}: {error} (set TORCHTV_DEBUG=1 for a traceback)"
    return _about(subject, message)


@contextmanager
def warnings_as_lines(subject: object = None) -> Iterator[list[str]]:
    """Print each warning raised in the block without its source line, and list them."""
    shown: list[str] = []

    def show(message: Warning | str, *_: object, **__: object) -> None:
        shown.append(str(message))
        say("warning", _about(subject, str(message)))

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield shown


def _about(subject: object, message: str) -> str:
    is_named = subject is None or message.startswith(str(subject))
    return message if is_named else f"{subject}: {message}"
