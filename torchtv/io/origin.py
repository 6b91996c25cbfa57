"""What a result has to do with the file that it came from, and with the files beside that one."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from torchtv._base.warnings import DataWarning, warn
from torchtv.io.atomic import atomic_path, is_same
from torchtv.io.codecs import world
from torchtv.io.errors import omissions
from torchtv.io.formats import FORMATS, format_for
from torchtv.io.metadata import Metadata


def with_origin(metadata: Metadata, path: Path, omitted: Sequence[str]) -> Metadata:
    """Note the file, what its reader left out of it, and its world file."""
    notes = {"origin": path.absolute(), "omitted": tuple(omitted)}
    has_world = metadata.format in (*world.HAS_WORLD, "bmp", "gif", "webp")
    place = world.find(path, metadata) if has_world else None
    return replace(metadata, native=metadata.native | notes | {"world": place})


def as_written(source: Metadata) -> Metadata:
    """The metadata of a format that is only read, as that of the one in whose terms it is put."""
    suffix = FORMATS[source.format].kept_as if source.format in FORMATS else None
    return replace(source, format=format_for(suffix).name) if suffix else source


def check_replaceable(target: Path, source: Metadata, omitted: Sequence[str] = ()) -> None:
    """Refuse to put a result in the place of a source that holds more."""
    origin = source.native.get("origin", target)
    if target.resolve() in origin.resolve().parents:
        raise ValueError(f"{target} holds the source {origin}; choose another name")
    lost = [*source.native.get("omitted", ()), *omitted]
    if lost and is_same(target, origin):
        raise ValueError(
            f"{target} holds more than the result, and is not replaced; choose another name "
            f"({lost[0]})"
        )


@contextmanager
def result_path(target: Path, format: str, source: Metadata, size: Sequence[int]) -> Iterator[Path]:
    """`atomic_path`, for a result of this height and width, which takes its world file along."""
    check_replaceable(target, source)
    companions = {}
    if (place := source.native.get("world")) and format in world.HAS_WORLD:
        companions = world.companions(target, place, *size)
    elif place:
        warn(f"{format.upper()} loses the world file, which TIFF would keep", DataWarning)
    # All are written before any takes its place, and the picture does so last.
    with atomic_path(target) as scratch, ExitStack() as stack, omissions() as omitted:
        for path, content in companions.items():
            stack.enter_context(atomic_path(path)).write_bytes(content)
        yield scratch
        check_replaceable(target, source, omitted)
