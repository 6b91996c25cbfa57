"""How a file's failure is told, and what was left out of it."""

import errno
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torchtv._base.warnings import DataWarning, warn

CUT_OFF = "the file is cut off; copy or download it again"
SPLIT = "split it, or save it as TIFF or Zarr, which are read in pieces"

_omissions: ContextVar[list[str]] = ContextVar("omissions")


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report a decoder's failure as a one-line ``ValueError`` that starts with the file's name.

    Decoders raise a dozen types on damaged input. Errors of the system (no such file, no
    permission, no memory, a missing library) keep their own type.
    """
    try:
        yield
    except (ImportError, Warning):
        raise
    except MemoryError as error:
        raise MemoryError(f"{os.fspath(path)}: out of memory in reading it; {SPLIT}") from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno is not None and error.filename is not None:
            raise
        cause = " ".join(str(error).split()) or type(error).__name__
        if type(error) is not ValueError:
            cause = f"the file is damaged or cut off ({cause})"
        raise ValueError(f"{os.fspath(path)}: {cause}") from error


@contextmanager
def writing(path: str | os.PathLike[str], scratch: str) -> Iterator[None]:
    """Report the system's refusal of a write under the name ``path``, however it was wrapped.

    ``scratch`` is in the names of the write's own files. An error about any other keeps its name.
    """
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None and not (isinstance(cause, OSError) and cause.errno):
            cause = cause.__cause__
        if not isinstance(cause, OSError):
            raise
        if cause.filename is None:
            is_ours = cause.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
        else:
            name = str(cause.filename)
            is_ours = scratch in name or os.path.realpath(path).startswith(name)
        if not is_ours:
            raise
        raise OSError(cause.errno, cause.strerror, os.fspath(path)) from error


@contextmanager
def reading_back(scratch: str | os.PathLike[str]) -> Iterator[None]:
    """Report a new file that cannot be read as a failure of its `writing`."""
    try:
        with warnings.catch_warnings(action="ignore"), omissions():
            yield
    except MemoryError:
        raise
    except Exception as error:
        cause = f"not written, since the new file does not read back ({error})"
        raise OSError(errno.EIO, cause, os.fspath(scratch)) from error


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
