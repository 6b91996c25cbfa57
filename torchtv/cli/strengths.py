"""``--strength`` with several values: a result at each, and a sheet to choose from."""

import math
import warnings
from collections.abc import Callable, Sequence

from torchtv import io
from torchtv.cli.batch import Files, Report, refuse_overwrite
from torchtv.cli.options import Run


def compare(
    files: Files, run: Run, strengths: Sequence[float], work: Callable[[float, Files], Report]
) -> Report:
    """The strength nearest to 1 goes to the output, and the others beside it."""
    from torchtv import plot

    main = min(strengths, key=lambda strength: abs(math.log(strength)))
    targets = {s: files.beside(f"strength-{s:g}") for s in strengths if s != main}
    sheet = files.beside("strengths", ".png")
    for path in (*targets.values(), sheet):
        refuse_overwrite(path, run.force)
    targets[main] = files.target  # last, since it may replace the input
    reports = {s: work(s, Files(files.source, target)) for s, target in targets.items()}
    with warnings.catch_warnings(action="ignore"):  # all was said when they were written
        results = {f"--strength {s:g}": io.read(targets[s], limits=run.limits) for s in strengths}
    plot.save(plot.details({title: image.data for title, image in results.items()}), sheet)
    return reports[main] | {
        "strengths": {f"{s:g}": str(targets[s]) for s in strengths},
        "sheet": str(sheet),
    }
