"""`torchtv tune`, `train` and `apply`. Their work is in `commands`, which loads torch."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from torchtv.cli.plugin import (
    Force,
    Inputs,
    Output,
    Psf,
    Run,
    finite,
    for_each,
    plan,
    plan_samples,
    refuse_overwrite,
)
from unrolled.commands.schedule import Schedule

Pattern = Annotated[
    str | None, typer.Option(metavar="LETTERS", help="A mosaic's filters, such as RGGB.")
]
Sigma = Annotated[
    float | None,
    typer.Option(min=0, callback=finite, help="The noise's deviation in the file's levels."),
]
File = Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")]


def tune(
    task: Annotated[Literal["denoise", "deblur", "demosaic"], typer.Argument(help="What to tune.")],
    inputs: Inputs,
    output: File,
    target: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|FOLDER",
            help="The right answer; a folder of files named like the inputs. Without it, the "
            "error is estimated from the noise level (SURE).",
        ),
    ] = None,
    sigma: Sigma = None,
    psf: Psf = None,
    pattern: Pattern = None,
    weight: Annotated[float, typer.Option(callback=finite, help="Where to start.")] = 0.01,
    mu: Annotated[
        float | None, typer.Option(callback=finite, help="Tune mu too, from this start.")
    ] = None,
    force: Force = False,
) -> None:
    """Find the best weight for some images, by backpropagation, for `torchtv apply`.

    Examples:

    ```
    torchtv tune denoise noisy/ --target clean/ -o best.json
    torchtv tune denoise photo.png --sigma 25 --mu 1 -o best.json
    torchtv tune deblur scan.png --psf gaussian:2 -o best.json
    ```
    """
    _check_options(task, psf, pattern)
    if task == "demosaic" and pattern is None:
        raise typer.BadParameter("demosaic needs it", param_hint="--pattern")
    starts = {"weight": weight} | ({} if mu is None else {"mu": mu})
    for name, start in starts.items():
        if start <= 0:
            raise typer.BadParameter("the start must be above 0", param_hint=f"--{name}")
    refuse_overwrite(output, force)
    from unrolled.commands.tuning import tune_files

    tune_files(task, inputs, target, output, starts, sigma=sigma, psf=psf, pattern=pattern)


def train(
    task: Annotated[
        Literal["denoise", "deblur", "demosaic", "resample"], typer.Argument(help="What to learn.")
    ],
    folder: Annotated[Path, typer.Argument(help="Clean images to degrade, unless --noisy.")],
    output: File,
    schedule: Schedule,
    device: Annotated[str, typer.Option(help="Where to compute: cpu, cuda, mps.")] = "cpu",
    threads: Annotated[int | None, typer.Option(min=1, help="CPU threads.")] = None,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Print only errors.")] = False,
    force: Force = False,
) -> None:
    """Train a network on a folder of images, for `torchtv apply`.

    It writes the weights, and a plot as NAME.loss.png. If it is stopped, the same command goes on
    from NAME.checkpoint.

    Examples:

    ```
    torchtv train denoise scans/ -o scans.safetensors --from denoise --steps 500
    torchtv train denoise frames/ -o mine.safetensors --noisy
    torchrun --nproc-per-node 2 -m torchtv train deblur photos/ -o deblur.safetensors
    ```
    """
    if schedule.sigma and not 0 < schedule.sigma[0] <= schedule.sigma[1] <= 255:
        raise typer.BadParameter("expected 0 < LOW ≤ HIGH ≤ 255", param_hint="--sigma")
    if schedule.noisy and task != "denoise":
        raise typer.BadParameter("it belongs to denoise", param_hint="--noisy")
    if schedule.noisy and schedule.sigma:
        raise typer.BadParameter("--noisy measures each image's own noise", param_hint="--sigma")
    if output.suffix == ".checkpoint":
        raise typer.BadParameter("that suffix is the checkpoint's own", param_hint="--output")
    refuse_overwrite(output, force)
    Run(device=device, threads=threads).start_torch()
    from unrolled.commands.training import train_on_folder

    train_on_folder(task, folder, output, schedule, device, quiet)


def apply(
    model: Annotated[
        str,
        typer.Argument(
            help="A shipped network (denoise, deblur, demosaic, resample), or a file from "
            "`torchtv train` or `torchtv tune`."
        ),
    ],
    inputs: Inputs,
    output: Output,
    run: Run,
    sigma: Sigma = None,
    psf: Psf = None,
    pattern: Pattern = None,
    shape: Annotated[
        tuple[int, int] | None, typer.Option(metavar="H W", min=1, help="The grid to resample on.")
    ] = None,
) -> None:
    """Restore images with a trained network, or with tuned parameters.

    Examples:

    ```
    torchtv apply denoise photo.jpg -o clean.png
    torchtv apply deblur shaken.png -o sharp.png --psf kernel.npy
    torchtv apply best.json noisy/ -o clean/
    ```
    """
    from unrolled.commands.applying import open_model

    actions = open_model(model, run, sigma)
    _check_options(actions.name, psf, pattern)
    if shape is not None and actions.name != "resample":
        raise typer.BadParameter("it belongs to resample", param_hint="--shape")
    planned = (plan_samples if actions.name == "resample" else plan)(inputs, output, run)
    for_each(planned, run, actions.work(psf, pattern, shape))


def _check_options(task: str, psf: str | None, pattern: str | None) -> None:
    if task == "deblur" and psf is None:
        raise typer.BadParameter("deblur needs it", param_hint="--psf")
    if task in ("denoise", "demosaic") and psf is not None:
        raise typer.BadParameter("it belongs to deblur and resample", param_hint="--psf")
    if task != "demosaic" and pattern is not None:
        raise typer.BadParameter("it belongs to demosaic", param_hint="--pattern")
