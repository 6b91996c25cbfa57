"""The progress bar of a solve."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(shown: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. The bar is on standard error."""
    if not shown or threading.current_thread() is not threading.main_thread():
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task("Solving", total=1)
        yield lambda share: bar.update(task, completed=max(share, bar.tasks[0].completed))
        bar.update(task, completed=1)
