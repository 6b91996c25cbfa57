"""What no output of a call may replace, even with --force."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from torchtv.cli.journal import Journal
from torchtv.io.atomic import is_same, witnessed

_Identity = tuple[int, int] | str

active: ContextVar["Guard | None"] = ContextVar("guard", default=None)


class Guard:
    """A call's inputs, and its results so far. An input may give way only to its own result."""

    def __init__(self, inputs: Iterable[Path]) -> None:
        self._source: Path | None = None
        self._inputs: dict[_Identity, Path] = {}
        self._holders: dict[_Identity, Path] = {}  # a Zarr group, say, of which one array is read
        self._results: dict[_Identity, Path] = {}
        for path in filter(os.path.exists, inputs):
            self._inputs[_identity(path)] = path
            self._holders |= dict.fromkeys(map(_identity, path.resolve().parents), path)

    @contextmanager
    def working_on(self, source: Path, journal: Journal) -> Iterator[None]:
        """Check each file that the block writes, planned or not, and note it in the journal."""

        def admit(target: Path, scratch: Path) -> None:
            self.check(target)
            journal.note_write(source, target, scratch)

        self._source, token = source, active.set(self)
        try:
            with witnessed(admit):
                yield
        finally:
            active.reset(token)

    def check(self, target: Path) -> None:
        """Refuse ``target``, if it holds anything of the call's but the input at hand."""
        identity = _identity(target)
        if maker := self._results.get(identity):
            raise FileExistsError(f"{target} is the result of {maker}; rename one")
        if held := self._holders.get(identity):
            raise FileExistsError(f"{target} holds the input {held}; choose another name")
        is_own = self._source is not None and is_same(target, self._source)
        is_member = os.path.exists(target) and _identity(target.resolve().parent) in self._inputs
        if is_member or (identity in self._inputs and not is_own):
            raise FileExistsError(f"{target} is another input of this call; choose another name")

    def add_result(self, target: Path, source: Path) -> None:
        self._results[_identity(target)] = source


def _identity(path: Path) -> _Identity:
    """The same for every name of a file, whatever its links and its case."""
    if os.path.exists(path) and (status := path.stat()).st_ino:
        return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))
