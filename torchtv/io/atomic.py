"""Writes that leave the old file or the new one, never half of one."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` if the block succeeds.

    Create a file or a folder (a Zarr store, say) at the scratch path. It is a hidden sibling
    of ``path`` with the same suffix, and is removed if the block fails. Missing parent folders
    are created, a symbolic link is written through, and a replaced file keeps its permissions.
    """
    check_writable(path)
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = _hidden_sibling(target)
    try:
        yield scratch
        if scratch.is_dir():
            _replace_folder(scratch, target)
        else:
            _replace_file(scratch, target)
    finally:
        _remove(scratch)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now, and under the name ``path``, the ``OSError`` that creating it would meet."""
    folder = next(parent for parent in Path(os.path.realpath(path)).parents if parent.exists())
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def _hidden_sibling(target: Path) -> Path:
    return target.with_name(f".partial-{secrets.token_hex(6)}{target.suffix}")


def _replace_file(scratch: Path, target: Path) -> None:
    with scratch.open("rb+") as file:
        os.fsync(file.fileno())
    if target.is_file():
        shutil.copymode(target, scratch)
    scratch.replace(target)


def _replace_folder(scratch: Path, target: Path) -> None:
    # No system call swaps folders portably, so the old one first steps aside, whole.
    old = _hidden_sibling(target)
    if target.exists():
        target.rename(old)
    scratch.rename(target)
    _remove(old)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
