"""The jobs that users wait for, in one table: each beside its peer, with its quality."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

from benchmarks import commands, defaults, growth, specialists, speed, sweep

HEADER = "| job | figure | torchtv | beside | distance / tol |\n" + 5 * "|---" + "|"


def cells(row: str) -> list[str]:
    return [cell.strip() for cell in row.split("|")[1:-1]]


def line(*parts: str) -> str:
    return f"| {' | '.join(parts)} |"


def stack(name: str, data: Path) -> Iterator[str]:
    for job, theirs, ours, ratio, away in map(cells, specialists.JOBS[name](data)):
        yield line(job, f"{ratio} of its time", ours, theirs, away)


def default(name: str, data: Path) -> Iterator[str]:
    _, worst, each, steps, quality, away = cells(defaults.row(name, data))
    yield line(name, f"{worst} FFT pairs, of {each}", f"{quality} dB in {steps} steps", "", away)


def against_peers(case: Callable[[speed.Bench], str], data: Path) -> Iterator[str]:
    job, error, steps, time, _, share, ratios = cells(case(speed.Bench(data, "cpu")))
    yield line(
        f"{job}, to {error}", f"{share} of the limit", f"{time} ms, {steps} steps", ratios, "≤ 1"
    )


def slowest(data: Path) -> Iterator[str]:
    for job, time, steps in filter(None, map(cells, list(sweep.costliest(data, 64, 1))[2:])):
        yield line(f"64²: {job}", f"{time} s", f"steps: {steps}", "", "")


def meyer(data: Path) -> Iterator[str]:
    _, samples, time, _ = cells(growth.row("decompose", data))
    yield line(f"Meyer's model, {samples} pixels", f"{time} for each pixel", "", "", "")


_DEFAULTS = ("shake", "poisson", "tgv", "complex", "inpaint", "resample")
JOBS: dict[str, Callable[[Path], Iterable[str]]] = {
    "photograph": lambda data: [line(*commands.photograph(data))],
    "small": lambda data: [line(*commands.small(data))],
    **{name: partial(stack, name) for name in ("widefield", "bars")},
    **{name: partial(default, name) for name in _DEFAULTS},
    "denoise": partial(against_peers, speed.tight_denoise),
    "periodic": partial(against_peers, speed.periodic_deblur),
    "patches": partial(against_peers, speed.patches),
    "sweep": slowest,
    "meyer": meyer,
}
