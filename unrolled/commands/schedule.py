"""The options of `torchtv train`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer


@dataclass(frozen=True)
class Schedule:
    """What to train on, and for how long."""

    steps: Annotated[int, typer.Option(min=1, help="Updates in all.")] = 2000
    batch_size: Annotated[int, typer.Option(min=1, help="Patches a step, in each process.")] = 8
    patch: Annotated[int, typer.Option(min=32, help="The side of a patch.")] = 64
    sigma: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="The range of noise, in levels of 255."),
    ] = None
    noisy: Annotated[
        bool, typer.Option("--noisy", help="Learn to denoise from noisy images, with no clean one.")
    ] = False
    colour: Annotated[bool, typer.Option("--colour", "--color", help="Train on RGB.")] = False
    start: Annotated[
        str | None,
        typer.Option("--from", metavar="FILE|TASK", help="Weights to start from, or shipped ones."),
    ] = None
    validation: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Images to score on. By default a tenth is held out."),
    ] = None
    seed: Annotated[int, typer.Option(min=0, help="Of the first weights and the examples.")] = 0
    every: Annotated[int, typer.Option(min=1, help="Steps between checkpoints.")] = 100
    bfloat16: Annotated[bool, typer.Option("--bfloat16", help="Quicker on some hardware.")] = False
