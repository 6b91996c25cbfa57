"""``--strength`` with several values: a result at each, and a sheet to choose from."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

from torchtv import io
from torchtv.cli.batch import Files, Report, refuse_overwrite
from torchtv.cli.options import Run
from torchtv.cli.task_options import ModelOptions


def at_each(
    work: Callable[[Files, ModelOptions], Report], modelling: ModelOptions, run: Run
) -> Callable[[Files], Report]:
    """The work on one input, at one strength or at several."""

    def at(strength: float, files: Files) -> Report:
        return work(files, replace(modelling, strength=repr(strength)))

    if len(modelling.strengths) == 1:
        return lambda files: work(files, modelling)
    return lambda files: _compare(files, run, modelling.strengths, at)


def _compare(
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
