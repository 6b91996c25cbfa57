"""Time whole calls: beside other libraries, beside each field's specialist, and in FFTs.

    pip install ".[peers]"
    python scripts/benchmark.py DATA [TABLE[:ROW,ROW] ...] [--side N] [--device cuda]

DATA holds the sets that docs/benchmarks.md lists. Run nothing else meanwhile.
"""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import torch

import quick
from benchmarks import (
    blind,
    ct,
    defaults,
    frames,
    gradients,
    growth,
    jobs,
    learned,
    mri,
    specialists,
    speed,
    sweep,
    tables,
)


class Table(NamedTuple):
    header: str
    names: Iterable[str]
    rows: Callable[[str, argparse.Namespace], Iterable[str]]


TABLES = {
    "jobs": Table(jobs.HEADER, jobs.JOBS, lambda name, a: jobs.JOBS[name](a.data)),
    "peers": Table(
        speed.HEADER, speed.CASES, lambda name, a: speed.CASES[name](speed.Bench(a.data, a.device))
    ),
    "defaults": Table(
        defaults.HEADER, defaults.CALLS, lambda name, a: [defaults.row(name, a.data, a.side or 512)]
    ),
    "specialists": Table(
        specialists.HEADER, specialists.JOBS, lambda name, a: specialists.JOBS[name](a.data)
    ),
    "mri": Table(mri.HEADER, mri.JOBS, lambda name, a: mri.JOBS[name](a.data)),
    "growth": Table(growth.HEADER, growth.CALLS, lambda name, a: [growth.row(name, a.data)]),
    "gradients": Table(
        gradients.HEADER,
        gradients.NAMES,
        lambda name, a: gradients.rows(name, a.data, a.side or 256),
    ),
    "blind": Table(blind.HEADER, blind.PARTS, lambda name, a: blind.PARTS[name](a.data, a.every)),
    "learned": Table(
        learned.HEADER,
        learned.PARTS,
        lambda name, a: learned.PARTS[name](learned.Sets(a.data, a.every, a.side)),
    ),
    "tables": Table(tables.HEADER, tables.FORMS, lambda name, a: [tables.row(name)]),
    "ct": Table(ct.HEADER, ct.PARTS, lambda name, a: ct.PARTS[name](a.data)),
    "frames": Table(frames.HEADER, frames.PARTS, lambda name, a: frames.PARTS[name](a.data)),
    "sweep": Table(
        "", ["1"], lambda changes, a: sweep.costliest(a.data, a.side or 64, int(changes))
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument(
        "tables",
        nargs="*",
        help=f"of {', '.join(TABLES)}; all by default. sweep:N changes N keywords at once",
    )
    parser.add_argument(
        "--side", type=int, help="of the images in defaults, gradients, learned and sweep"
    )
    parser.add_argument("--every", type=int, default=1, help="use every Nth image of a set")
    parser.add_argument("--device", default="cpu", help="for torchtv in the table of peers")
    arguments = quick.parse(parser)
    arguments.side = arguments.side or quick.either(None, 32)
    for choice in arguments.tables or quick.either(
        list(TABLES), ["defaults", "gradients:deblur", "learned"]
    ):
        title, _, chosen = choice.partition(":")
        if title not in TABLES:
            parser.error(f"no such table: {title}")
        table = TABLES[title]
        print(f"\n{table.header}")
        for name in chosen.split(",") if chosen else quick.some(table.names):
            torch.manual_seed(0)
            for row in table.rows(name, arguments):
                print(row, flush=True)


if __name__ == "__main__":
    main()
