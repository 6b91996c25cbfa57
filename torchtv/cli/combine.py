"""The command that makes one image of many frames."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from torchtv.cli.batch import Files, Report, for_each, plan_burst
from torchtv.cli.options import Output, Run
from torchtv.cli.psfs import Psf, given_psf
from torchtv.cli.task_options import (
    Factor,
    FitsOptions,
    Keywords,
    ModelOptions,
    SolverOptions,
)
from torchtv.typing import Motion

if TYPE_CHECKING:
    from torchtv.calls.info import Info


def combine(
    inputs: Annotated[
        list[str],
        typer.Argument(metavar="IN", help="A video, a stack, a folder, or several files."),
    ],
    output: Output,
    modelling: ModelOptions,
    solving: SolverOptions,
    fits: FitsOptions,
    run: Run,
    zoom: Factor = 1,
    motion: Annotated[
        Motion, typer.Option(help="How the frames move. Auto takes the simplest that fits.")
    ] = "auto",
    frames: Annotated[
        str,
        typer.Option(metavar="FROM:TO[:STEP]", help="The frames to take, from 0. By default all."),
    ] = ":",
    pattern: Annotated[
        str | None,
        typer.Option(
            metavar="LETTERS", help="The filters of mosaics, such as RGGB, if the files do not say."
        ),
    ] = None,
    linear: Annotated[
        bool, typer.Option("--linear", help="Keep raw files' sensor values, as demosaic does.")
    ] = False,
    psf: Psf = None,
) -> None:
    """Make one image of several frames of a scene, with less noise and more detail.

    The frames are aligned with the first. What only some of them show is left out, such as a
    passer-by, a cosmic ray or a hot pixel.

    Examples:

    ```
    torchtv combine clip.avi -o still.png --zoom 2
    torchtv combine lights/ -o stack.fits
    torchtv combine 'burst/*.dng' -o photo.tif --bits 16
    torchtv combine film.mp4 -o plate.png --zoom 3 --frames 120:150
    ```
    """
    if not (chosen := re.fullmatch(r"(\d*):(\d*)(?::([1-9]\d*))?", frames)):
        raise typer.BadParameter("expected FROM:TO or FROM:TO:STEP", param_hint="--frames")
    sources, planned = plan_burst(inputs, output, run)
    modelling.keywords(), solving.keywords()  # a wrong call stops before the first file
    import torchtv
    from torchtv.cli import pictures, strengths
    from torchtv.files.shots import Shots

    kernel = given_psf(psf, run.limits)

    def work(files: Files, model: ModelOptions) -> Report:
        shots = Shots.of(sources, run.limits, vars(fits)).to(run.device)
        shots = shots.between(*(int(part) if part else None for part in chosen.groups()))
        if (first := next(shots.read(), None)) is None:
            raise ValueError(f"--frames {frames} takes none of the frames")
        pictures.check_target(files.target, first)
        run.limits.check_shape(*(round(zoom * side) for side in first.data.shape[1:]))
        scale = first.metadata.full_scale
        keywords: Keywords = {"zoom": zoom, "motion": motion, "psf": kernel, "pattern": pattern}
        keywords |= model.keywords(scale) | solving.keywords() | {"progress": not run.quiet}
        result, info = torchtv.combine(shots, linear=linear, return_info=True, **keywords)  # type: ignore[call-overload]
        pictures.write(files.target, run, result)
        pictures.draw(files, run, first.data, result.data, info)
        own = {k: v for k, v in info.settings.items() if k not in ("motion", "pattern")}
        report = pictures.report(replace(info, settings=own), scale)
        fitted = _fitted(info, list(shots.names), scale)
        used = sum(frame["transform"] is not None for frame in fitted)
        report["settings"]["frames"] = f"{used} of {len(fitted)}"
        return report | {"frames": fitted}

    for_each([planned], run, strengths.at_each(work, modelling, run), sources)


def _fitted(info: "Info", names: list[str], full_scale: float) -> list[Report]:
    assert not (info.transforms is None or info.misfit is None or info.rejected is None)
    return [
        {
            "name": name,
            "transform": transform.tolist() if transform.isfinite().all() else None,
            "misfit": float(f"{misfit * full_scale:.4g}"),
            "rejected": round(float(rejected), 4),
        }
        for name, transform, misfit, rejected in zip(
            names, info.transforms, info.misfit, info.rejected, strict=True
        )
    ]
