"""Writes that leave the old file or the new one, never half of one.

A write's hidden files start with a hash of its target's name and a random word. The writer holds a
lock on one of them, by which a later write tells the remains of a killed one from work in progress.
"""

import errno
import hashlib
import os
import secrets
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO

from torchtv.io.errors import writing

if sys.platform != "win32":
    import fcntl

Witness = Callable[[Path, Path], None]

_witness: ContextVar[Witness | None] = ContextVar("witness", default=None)


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` if the block succeeds.

    Create a file or a folder (a Zarr store, say) at the scratch path. It is a hidden sibling
    of ``path`` with the same suffix, and is removed if the block fails. Missing parent folders
    are created, a symbolic link is written through, and a replaced file keeps its permissions.
    An ``OSError`` of the write names ``path``.
    """
    target = Path(os.path.realpath(path))
    stem = _new_stem(target)
    with writing(path, stem):
        target.parent.mkdir(parents=True, exist_ok=True)
        tidy(target)
        lock = _locked(target.with_name(f"{stem}-lock"))
        scratch = target.with_name(stem + Path(path).suffix)
        remains: list[Path] = []
        try:
            yield scratch
            _flush(scratch)
            if target.exists() and target.is_dir() == scratch.is_dir():
                shutil.copymode(target, scratch)
            if witness := _witness.get():
                witness(Path(path), scratch)
            if scratch.is_dir() and target.exists():
                # No system call swaps folders portably, so the old one first steps aside, whole.
                target.rename(target.with_name(f"{stem}-old"))
            scratch.replace(target)
        except BaseException:
            remains = _hidden(target, stem)
            raise
        finally:
            lock.close()
            _clear(target, stem, remains)


@contextmanager
def witnessed(witness: Witness) -> Iterator[None]:
    """Show ``witness`` each target and its finished scratch, before the swap. It may refuse."""
    token = _witness.set(witness)
    try:
        yield
    finally:
        _witness.reset(token)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now, and under the name ``path``, the ``OSError`` that creating it would meet."""
    target = Path(os.path.realpath(path))
    stem = _new_stem(target)
    with writing(path, stem):
        # Not `tempfile`, which on Windows takes a refusal for a clash of names, and tries on.
        probe = next(parent for parent in target.parents if parent.exists()) / f"{stem}-lock"
        probe.open("xb").close()
        probe.unlink(missing_ok=True)


def tidy(path: str | os.PathLike[str]) -> None:
    """Clear away what killed writes to ``path`` have left, and put back what they set aside."""
    target = Path(os.path.realpath(path))
    for lock in _hidden(target, _prefix(target)):
        if (stem := lock.name.removesuffix("-lock")) != lock.name:
            with suppress(OSError), _seized(lock):
                _clear(target, stem, _hidden(target, stem))


def is_same(path: Path, other: Path) -> bool:
    """Whether two names lead to one existing file or folder."""
    return os.path.exists(path) and os.path.exists(other) and path.samefile(other)


def remove(path: Path) -> None:
    """Delete a file or a folder, if there is one."""
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _prefix(target: Path) -> str:
    return f".partial-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}"


def _new_stem(target: Path) -> str:
    return _prefix(target) + secrets.token_hex(4)


def _hidden(target: Path, start: str) -> list[Path]:
    with suppress(OSError):
        return [target.with_name(n) for n in os.listdir(target.parent) if n.startswith(start)]
    return []


def _locked(path: Path) -> IO[bytes]:
    """A new file, which is held until it is closed or the process dies."""
    while True:
        file = path.open("xb")
        if sys.platform != "win32":
            with suppress(OSError):  # on a file system without locks, nothing counts as abandoned
                fcntl.flock(file, fcntl.LOCK_EX)
        if path.exists():  # or another writer tidied it away before it was held
            return file
        file.close()


@contextmanager
def _seized(lock: Path) -> Iterator[None]:
    """Take a lock that nobody holds, or raise ``OSError``."""
    if sys.platform == "win32":
        lock.unlink()  # which Windows refuses while the file is open
        yield
    else:
        with lock.open("rb+") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            yield


def _flush(scratch: Path) -> None:
    """A network's or a quota's refusal may come only now."""
    for path in filter(Path.is_file, scratch.rglob("*")) if scratch.is_dir() else [scratch]:
        with path.open("rb+") as file:
            try:
                os.fsync(file.fileno())
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                    raise


def _clear(target: Path, stem: str, remains: Iterable[Path]) -> None:
    old, gone, lock = (target.with_name(f"{stem}-{role}") for role in ("old", "gone", "lock"))
    if old.exists():  # once its deletion has begun, it must never be put back
        old.rename(gone if target.exists() else target)
    for path in (*(path for path in remains if path != lock), gone, lock):
        with suppress(FileNotFoundError):  # to another writer's tidying
            remove(path)
