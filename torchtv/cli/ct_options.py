"""The options of `reconstruct` for a CT scan."""

import math
import os
from dataclasses import dataclass
from functools import partial
from typing import Annotated

import typer

from torchtv.cli.task_options import finite

_ct = partial(typer.Option, rich_help_panel="CT")


@dataclass(frozen=True)
class CtOptions:
    """What a scan's file does not say."""

    angles: Annotated[
        str | None,
        _ct(
            metavar="FROM:TO",
            help="The rotation in degrees, such as 0:180. The last view is one step short of TO, "
            "unless it repeats the first. Or FIRST..LAST, or a text file of all the angles.",
        ),
    ] = None
    center: Annotated[
        float | None,
        _ct(
            metavar="X", callback=finite, help="The axis's column, from 0. By default it is found."
        ),
    ] = None
    slices: Annotated[
        str | None,
        _ct(metavar="FROM:TO[:STEP]", help="The slices to take, or one. By default all."),
    ] = None
    log: Annotated[
        bool | None,
        _ct(
            "--log/--no-log",
            help="Whether the file holds light, and not its logarithm. By default it does if it "
            "has flats, or is brightest at its edges.",
        ),
    ] = None
    stripes: Annotated[
        bool, _ct("--stripes/--no-stripes", help="Fit each detector's offset, against rings.")
    ] = True

    def __post_init__(self) -> None:
        _ = self.rows, self.span  # a wrong call stops before the first file

    @property
    def rows(self) -> slice:
        try:
            parts = [int(part) if part else None for part in (self.slices or ":").split(":")]
            if len(parts) == 1 and parts[0] is not None:
                return slice(parts[0], parts[0] + 1 or None)
            if (rows := slice(*parts)).step is None or rows.step > 0:
                return rows
        except (ValueError, TypeError):
            pass
        problem = f"expected a number or a range, such as 100:110, not {self.slices}"
        raise typer.BadParameter(problem, param_hint="--slices")

    @property
    def span(self) -> tuple[float, float, bool] | None:
        """The two angles, and whether the second is the last view's; None for a file of angles."""
        if self.angles is None or os.path.isfile(self.angles):
            return None
        try:
            first, last = map(float, self.angles.split(".." if ".." in self.angles else ":"))
            if math.isfinite(last - first) and last != first:
                return first, last, ".." in self.angles
        except ValueError:
            pass
        problem = f"expected degrees, such as 0:180, or a file of them, not {self.angles}"
        raise typer.BadParameter(problem, param_hint="--angles")
