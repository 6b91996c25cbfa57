"""What a call has written so far, so that the same call can finish the job after a kill.

The journal lies in the user's own folder for torchtv, and not among the results. It is deleted
once every input is done. Where it cannot be written, the work goes on without it.
"""

import hashlib
import json
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import typer

from torchtv.io.atomic import is_same, remove, tidy

Report = dict[str, Any]  # what was chosen and done for a file: sigma, weight, iterations...

_NO_BEARING = ("force", "json", "quiet", "threads")  # on the results
_INPUTS_AND_OUTPUTS = ("inputs", "output", "save_psf")
_KEPT_SECONDS = 30 * 86400

_current: ContextVar["Journal | None"] = ContextVar("journal", default=None)


class Journal:
    """A line of JSON for each file that is about to take its place, and for each finished input.

    Attributes:
        consulted: The files that the call's options name: a psf, a mask, a map of the noise.
    """

    def __init__(self, path: Path | None = None, consulted: tuple[Path, ...] = ()) -> None:
        self._path, self.consulted = path, consulted
        self._finished: dict[str, Report] = {}
        self._results: set[str] = set()
        self._recover()

    def finished(self, source: Path) -> Report | None:
        """The report of an input that an earlier run finished, if nothing has changed since."""
        return self._finished.get(str(source))

    def is_result(self, path: Path) -> bool:
        """Whether an earlier run made this file, which a folder's listing then takes for input."""
        return os.path.abspath(path) in self._results

    def note_write(self, source: Path, target: Path, scratch: Path) -> None:
        self._append({"source": str(source), "target": str(target), "stamp": _stamp(scratch)})

    def note_finish(self, source: Path, report: Report) -> None:
        self._append({"source": str(source), "report": report, "stamp": _stamp(source)})

    def discard(self) -> None:
        """Delete this journal, and any that were given up long ago."""
        if self._path is not None:
            with suppress(OSError):
                self._path.unlink(missing_ok=True)
                for other in self._path.parent.iterdir():
                    if other.stat().st_mtime < time.time() - _KEPT_SECONDS:
                        other.unlink()

    def _append(self, entry: Mapping[str, object]) -> None:
        if self._path is not None:
            with suppress(OSError):
                self._path.parent.mkdir(parents=True, exist_ok=True)
                with self._path.open("a") as file:
                    file.write(f"\n{json.dumps(entry, default=str)}")

    def _recover(self) -> None:
        """Find the finished inputs. The others start afresh, without their earlier results."""
        written: dict[str, dict[str, str]] = {}
        ends: dict[str, Report] = {}
        for entry in self._entries():
            if "target" in entry:
                written.setdefault(entry["source"], {})[entry["target"]] = entry["stamp"]
                ends.pop(entry["source"], None)
            else:
                ends[entry["source"]] = entry
        for source, stamps in written.items():
            for name in () if source in ends else stamps:
                tidy(name)
            intact = [name for name, stamp in stamps.items() if _stamp(Path(name)) == stamp]
            others = [name for name in intact if not is_same(Path(name), Path(source))]
            end = ends.get(source, {})
            is_whole = len(intact) == len(stamps) and end.get("stamp") == _stamp(Path(source))
            if is_whole or others != intact:  # a source that is its own result is not done twice
                self._finished[source] = end.get("report", {})
                self._results |= set(map(os.path.abspath, others))
            elif not end:
                for name in others:
                    remove(Path(name).resolve())

    def _entries(self) -> Iterator[Report]:
        with suppress(OSError):
            for line in self._path.read_text().splitlines() if self._path else ():
                with suppress(ValueError):  # cut off by the kill
                    yield json.loads(line)


@contextmanager
def kept_for(command: str, parameters: Mapping[str, object]) -> Iterator[None]:
    """Within the block, `current` is the journal of this command with these parameters."""
    bearing = {name: value for name, value in parameters.items() if name not in _NO_BEARING}
    consulted = tuple(
        Path(value)
        for name, value in bearing.items()
        if name not in _INPUTS_AND_OUTPUTS
        and isinstance(value, str | Path)
        and os.path.isfile(value)
    )
    call = os.getcwd(), command, sorted(bearing.items()), list(map(_stamp, consulted))
    path = Path(typer.get_app_dir("torchtv"), "unfinished", _digest(call))
    token = _current.set(Journal(path, consulted))
    try:
        yield
    finally:
        _current.reset(token)


def current() -> Journal:
    """The running call's journal; outside a call, one that keeps nothing."""
    return _current.get() or Journal()


def _stamp(path: Path) -> str | None:
    """What changes when a file or folder is written to, but not when it is renamed."""
    try:
        files = sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
        return _digest([(status.st_size, status.st_mtime_ns) for status in map(os.stat, files)])
    except OSError:
        return None


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:32]
