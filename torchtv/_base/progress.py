"""The progress of a call: one bar, of which each search, image, tile and solve fills a stretch."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from torchtv._base.context import holding

_PAUSE = 15.0  # seconds between lines
_in_lines = ContextVar("in_lines", default=False)


@dataclass
class _Bar:
    draw: Callable[[float], None] = lambda done: None
    done: float = 0.0

    def advance_to(self, done: float) -> None:
        if done > self.done:
            self.done = done
            self.draw(done)


@dataclass(frozen=True)
class _Stretch:
    bar: _Bar
    start: float
    end: float
    each_solve: float

    def report(self, share: float) -> None:
        self.bar.advance_to(self.start + min(share, 1) * (self.end - self.start))


_stretch: ContextVar[_Stretch | None] = ContextVar("stretch", default=None)


@contextmanager
def lines_when_piped() -> Iterator[None]:
    """In this block, a log gets its occasional lines alone, and no finished bar."""
    with holding(_in_lines, True):
        yield


@contextmanager
def progress_bar(
    shown: bool = False, *, share: float | None = None, each_solve: float = 0.0
) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share of this block that is done.

    Args:
        shown: Whether to start a bar on standard error, if no enclosing block has one.
        share: How much of the enclosing block's remaining stretch this one fills.
        each_solve: The `share` of the blocks inside this one that name none. A search, which
            cannot know how many solves it needs, gives each a part of what is left.
    """
    outer = _stretch.get()
    if not (outer or shown) or threading.current_thread() is not threading.main_thread():
        yield lambda share: None
        return
    with ExitStack() as stack:
        if outer is None:
            outer, share = _Stretch(stack.enter_context(_shown_bar()), 0, 1, 0), 1
        start, share = outer.bar.done, outer.each_solve if share is None else share
        stretch = _Stretch(outer.bar, start, start + share * (outer.end - start), each_solve)
        stack.callback(_stretch.reset, _stretch.set(stretch))
        yield stretch.report
        stretch.report(1)


@contextmanager
def _shown_bar() -> Iterator[_Bar]:
    bar, is_piped = _Bar(), not sys.stderr.isatty()
    with ExitStack() as stack:
        if not (is_piped and _in_lines.get()):
            from rich.console import Console
            from rich.progress import Progress, TimeElapsedColumn

            columns, console = Progress.get_default_columns()[:3], Console(stderr=True)
            live = stack.enter_context(Progress(*columns, TimeElapsedColumn(), console=console))
            task = live.add_task("Solving", total=1)
            bar.draw = lambda done: live.update(task, completed=done)
            is_piped = not (console.is_terminal or console.is_jupyter)
        if is_piped:
            # A thread of its own keeps time, however long one step or one analysis takes.
            finished = threading.Event()
            threading.Thread(target=_print_lines, args=(bar, finished), daemon=True).start()
            stack.callback(finished.set)
        yield bar


def _print_lines(bar: _Bar, finished: threading.Event) -> None:
    began = time.monotonic()
    while not finished.wait(_PAUSE):
        done, seconds = min(bar.done, 0.99), time.monotonic() - began
        print(f"torchtv: about {done:.0%} solved in {seconds:.0f} s", file=sys.stderr)
