"""Time and memory to read a table of a million samples, as people save it."""

import tempfile
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import quick
from benchmarks.timing import seconds
from torchtv.io import read_samples

HEADER = "| table | MB of text | seconds | peak MB |\n|---|---|---|---|"

FORMS: dict[str, Callable[[str], str]] = {
    "plain": lambda line: line,
    "decimal-commas": lambda line: line.replace(",", ";").replace(".", ","),
    "blanks": lambda line: line.replace(",", "  "),
    "names": lambda line: f'"Buoy, north",{line}',
    "gaps": lambda line: line.rpartition(",")[0] + "," if line.endswith("00") else line,
}


def row(name: str) -> str:
    """In "gaps", one row in a hundred has no value."""
    count = quick.either(10**6, 1000)
    table = np.random.default_rng(0).uniform((5e5, 4e6, -900), (5.1e5, 4.1e6, 0), (count, 3))
    lines = ["easting,northing,depth", *(f"{x:.2f},{y:.2f},{z:.2f}" for x, y, z in table.tolist())]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        size = (path := Path(folder, "a.csv")).write_text("\n".join(map(FORMS[name], lines)))
        time = seconds(lambda: read_samples(path))
        tracemalloc.start()
        read_samples(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return f"| {name} | {size / 1e6:.0f} | {time:.2f} | {peak / 1e6:.0f} |"
