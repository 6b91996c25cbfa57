"""The `torchtv` command: its subcommands, its plugins and its exit status."""

import atexit
import gc
import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import metadata
from typing import Annotated

import typer
from typer.core import TyperCommand

from torchtv._base.progress import lines_when_piped
from torchtv.cli import journal
from torchtv.cli.combine import combine
from torchtv.cli.commands import ALL
from torchtv.cli.demo import demo
from torchtv.cli.doctor import doctor
from torchtv.cli.groups import with_groups
from torchtv.cli.messages import explain, say, warnings_as_lines
from torchtv.cli.reconstruct import reconstruct

PLUGIN_GROUP = "torchtv.commands"

_COMMANDS: dict[str, Callable[..., None]] = {
    command.__name__: command for command in (demo, *ALL, combine, reconstruct, doctor)
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line. Returns 0, 1 if a file failed, or 2 if the call was wrong."""
    if arguments is None:  # the process is the command's own
        _spare_modules_from_collection()
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name that cannot be encoded must not fail
            is_unicode = stream.encoding.lower() == "utf-8"
            stream.reconfigure(errors="surrogateescape" if is_unicode else "backslashreplace")
    named = arguments[0] if arguments[0] in _COMMANDS else None
    try:
        with warnings_as_lines(), lines_when_piped(), _tidy_on_termination():
            app = _build(with_plugins=named is None, only=named)
            return app(arguments, prog_name="torchtv", standalone_mode=False) or 0
    except typer.TyperException as error:
        say("error", error.format_message())
        return error.exit_code
    except Exception as error:
        if os.environ.get("TORCHTV_DEBUG"):
            raise
        say("error", explain(error))
        return 1


def _spare_modules_from_collection() -> None:
    """Searching torch's and numba's objects for garbage takes a quarter of a short run."""
    count = 0

    def freeze(phase: str, _: object) -> None:
        nonlocal count
        if phase == "stop" and len(sys.modules) > count:
            count = len(sys.modules)
            gc.freeze()

    gc.callbacks.append(freeze)
    atexit.register(gc.freeze)


@contextmanager
def _tidy_on_termination() -> Iterator[None]:
    """Let `kill`, and a cluster's time limit, unwind a write as Ctrl-C does."""
    is_ours = threading.current_thread() is threading.main_thread()
    if not is_ours or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


class _Resumable(TyperCommand):
    def invoke(self, ctx: typer.Context) -> object:  # type: ignore[override]
        with journal.kept_for(str(self.name), ctx.params):
            return super().invoke(ctx)


def _build(with_plugins: bool, only: str | None = None) -> typer.Typer:
    """Each command takes a while to build, so a call that names one gets `only` that."""
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    app.callback()(_torchtv)
    plugins = metadata.entry_points(group=PLUGIN_GROUP) if with_plugins else ()
    for name in [only] if only else _COMMANDS:
        app.command(name, cls=_Resumable)(with_groups(_COMMANDS[name]))
    for plugin in plugins:
        if plugin.name not in _COMMANDS:
            app.command(plugin.name, cls=_Resumable)(_load(plugin))
    return app


def _load(plugin: metadata.EntryPoint) -> Callable[..., None]:
    """A plugin's command. One that fails to load must not take the others with it."""
    try:
        return with_groups(plugin.load())
    except Exception as error:
        message = f"{plugin.value} failed to load: {error}"

    def unavailable() -> None:
        raise ImportError(message)

    unavailable.__doc__ = f"Unavailable: {message}"
    return unavailable


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"torchtv {metadata.version('torchtv')}")
        raise typer.Exit


def _torchtv(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Restore images by total variation. Weights and noise levels choose themselves.

    Examples:

    ```
    torchtv demo
    torchtv denoise photo.jpg -o clean.png
    torchtv deblur scans/ -o sharp/ --psf gaussian:2
    torchtv demosaic photo.CRW -o photo.png
    ```
    """
