"""The progress bar of a solve."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PAUSE = 15.0  # seconds between lines
_in_lines = ContextVar("in_lines", default=False)


@contextmanager
def lines_when_piped() -> Iterator[None]:
    """In this block, a log gets an occasional line from a long solve, and no bar."""
    token = _in_lines.set(True)
    try:
        yield
    finally:
        _in_lines.reset(token)


class _Lines:
    def __init__(self) -> None:
        self.began = self.said = time.monotonic()

    def report(self, share: float) -> None:
        if (now := time.monotonic()) - self.said >= _PAUSE:
            self.said = now
            print(f"torchtv: about {share:.0%} solved in {now - self.began:.0f} s", file=sys.stderr)


@contextmanager
def progress_bar(shown: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. The bar is on standard error."""
    if not shown or threading.current_thread() is not threading.main_thread():
        yield lambda share: None
        return
    if _in_lines.get() and not sys.stderr.isatty():
        yield _Lines().report
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task("Solving", total=1)
        yield lambda share: bar.update(task, completed=max(share, bar.tasks[0].completed))
        bar.update(task, completed=1)
