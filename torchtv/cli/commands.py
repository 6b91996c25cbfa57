"""The commands' signatures and help. The work is in `actions`, which loads torch."""

from functools import partial
from typing import Annotated

import typer

from torchtv.cli.batch import for_each, plan, plan_psf, plan_samples
from torchtv.cli.options import Inputs, Output, Run
from torchtv.cli.psfs import DEBLUR_PSF_OPTION, Psf, given_psf, parse_blur
from torchtv.cli.task_options import (
    Aberration,
    Factor,
    FitsOptions,
    MapOptions,
    ModelOptions,
    Ndim,
    SolverOptions,
    Strength,
    TileOptions,
    finite,
    listed,
    magnifications,
)
from torchtv.typing import Basis, Boundary, DecompositionName, JpegModel, SamplingBoundary


def denoise(
    inputs: Inputs,
    output: Output,
    modelling: ModelOptions,
    solving: SolverOptions,
    tiling: TileOptions,
    fits: FitsOptions,
    run: Run,
    ndim: Ndim = None,
) -> None:
    """Remove noise.

    Examples:

    ```
    torchtv denoise photo.jpg -o clean.png
    torchtv denoise photo.jpg -o clean.png --strength 0.5,1,2,4
    torchtv denoise 'night/*.png' -o clean/ --sigma 25
    torchtv denoise cells.ome.tif -o clean.ome.tif --noise poisson
    torchtv denoise scene.tif -o clean.zarr --tile 1024
    ```
    """
    planned = plan(inputs, output, run)
    from torchtv.cli.actions import Actions

    for_each(
        planned, run, partial(Actions(run, solving, modelling, tiling, fits).denoise, ndim=ndim)
    )


def deblur(
    inputs: Inputs,
    output: Output,
    modelling: ModelOptions,
    solving: SolverOptions,
    tiling: TileOptions,
    fits: FitsOptions,
    run: Run,
    psf: Annotated[str, DEBLUR_PSF_OPTION] = "auto",
    save_psf: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Also write the psf that was used, for --psf to read."),
    ] = None,
    boundary: Annotated[
        Boundary,
        typer.Option(help="What lay outside the frame. Unknown suits any real photograph."),
    ] = "unknown",
    offset: Annotated[
        float | None,
        typer.Option(
            metavar="X",
            callback=finite,
            help="The camera's level with no light. With --noise poisson it is found by default.",
        ),
    ] = None,
    aberration: Aberration = None,
) -> None:
    """Undo a blur. With no --psf, it is estimated from the picture.

    Examples:

    ```
    torchtv deblur photo.jpg -o sharp.png --save-psf psf.png
    torchtv deblur scans/ -o sharp/ --psf gaussian:2
    torchtv deblur field.fits -o sharp.fits --psf points
    torchtv deblur stack.ome.tif -o sharp.ome.tif --psf widefield:na=1.4,wavelength=0.52
    ```
    """
    planned = plan(inputs, output, run)
    saved = None if save_psf is None else plan_psf(save_psf, planned, run)
    from torchtv.cli.actions import Actions

    actions = Actions(run, solving, modelling, tiling, fits)
    work = partial(actions.deblur, aberration=magnifications(aberration))
    blur = parse_blur(psf, run.limits)
    for_each(
        planned, run, partial(work, psf=blur, boundary=boundary, offset=offset, save_psf=saved)
    )


def inpaint(
    inputs: Inputs,
    output: Output,
    modelling: ModelOptions,
    solving: SolverOptions,
    tiling: TileOptions,
    fits: FitsOptions,
    run: Run,
    mask: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="Marks what is missing: any pixel that is not black. NaN and no-data pixels "
            "need no mask.",
        ),
    ] = None,
    ndim: Ndim = None,
) -> None:
    """Fill in missing pixels.

    The others are kept exactly, unless --sigma or --weight is given.

    Examples:

    ```
    torchtv inpaint print.png -o mended.png --mask scratches.png
    torchtv inpaint elevation.tif -o filled.tif
    ```
    """
    planned = plan(inputs, output, run)
    from torchtv.cli.actions import Actions

    work = Actions(run, solving, modelling, tiling, fits).inpaint
    for_each(planned, run, partial(work, mask=mask, ndim=ndim))


def demosaic(
    inputs: Inputs,
    output: Output,
    modelling: ModelOptions,
    solving: SolverOptions,
    tiling: TileOptions,
    run: Run,
    pattern: Annotated[
        str | None,
        typer.Option(
            metavar="LETTERS",
            help="The filters from the top left: RGGB, GRBG, GBRG, BGGR, xtrans, or rows such as "
            "RG/GB. A raw file knows its own.",
        ),
    ] = None,
    linear: Annotated[
        bool,
        typer.Option(
            "--linear", help="Keep a raw file's sensor values: no balance, matrix or curve."
        ),
    ] = False,
    exposure: Annotated[
        float | None,
        typer.Option(
            metavar="STOPS",
            min=-20,
            max=20,
            callback=finite,
            help="Stops by which to brighten a raw file. By default, until 1% is white.",
        ),
    ] = None,
    psf: Psf = None,
    aberration: Aberration = None,
) -> None:
    """Make a colour picture from a camera raw file or a mosaic.

    With --sigma, denoise it too.

    Examples:

    ```
    torchtv demosaic photo.CRW -o photo.png
    torchtv demosaic card/ -o linear/ --linear --format tif
    torchtv demosaic mosaic.png -o colour.png --pattern GRBG
    ```
    """
    if linear and exposure is not None:
        raise typer.BadParameter("--linear keeps the sensor's values", param_hint="--exposure")
    planned = plan(inputs, output, run)
    from torchtv.cli.actions import Actions

    if pattern is not None:
        _check_pattern(pattern)
    work = partial(
        Actions(run, solving, modelling, tiling).demosaic,
        linear=linear,
        exposure=exposure,
        aberration=magnifications(aberration),
    )
    for_each(planned, run, partial(work, pattern=pattern, psf=given_psf(psf, run.limits)))


def resample(
    inputs: Inputs,
    output: Output,
    modelling: ModelOptions,
    solving: SolverOptions,
    world: MapOptions,
    run: Run,
    shape: Annotated[
        tuple[int, int] | None,
        typer.Option(metavar="H W", min=1, help="The grid. By default, what holds all samples."),
    ] = None,
    zoom: Annotated[
        float,
        typer.Option(
            min=1, metavar="X", callback=finite, help="Output pixels for each pixel of the grid."
        ),
    ] = 1,
    basis: Annotated[Basis, typer.Option(help="How the image varies between pixels.")] = "spline",
    boundary: Annotated[
        SamplingBoundary, typer.Option(help="What lies outside the grid.")
    ] = "unknown",
    psf: Psf = None,
) -> None:
    """Make an image from scattered samples: CSV or NPZ, in pixels or with --cell on a map.

    Examples:

    ```
    torchtv resample samples.csv -o image.tif --shape 512 512
    torchtv resample points.csv -o grid.tif --columns longitude,latitude,depth --cell 0.05
    torchtv resample frames.npz -o scene.png --zoom 2 --psf gaussian:1
    ```
    """
    world.check(shape, zoom)
    planned = plan_samples(inputs, output, run)
    from torchtv.cli.actions import Actions

    work = partial(
        Actions(run, solving, modelling).resample, world=world, basis=basis, boundary=boundary
    )
    for_each(planned, run, partial(work, shape=shape, zoom=zoom, psf=given_psf(psf, run.limits)))


def zoom(
    inputs: Inputs,
    output: Output,
    modelling: ModelOptions,
    solving: SolverOptions,
    fits: FitsOptions,
    run: Run,
    factor: Factor = 2,
    psf: Psf = None,
) -> None:
    """Enlarge, keeping edges sharp. Resolution and georeferencing follow.

    Examples:

    ```
    torchtv zoom small.png -o large.png --factor 3
    torchtv zoom scene.tif -o fine.tif --psf gaussian:1
    ```
    """
    planned = plan(inputs, output, run)
    from torchtv.cli.actions import Actions

    work = Actions(run, solving, modelling, fits=fits).zoom
    for_each(planned, run, partial(work, factor=factor, psf=given_psf(psf, run.limits)))


def dejpeg(
    inputs: Inputs,
    output: Output,
    solving: SolverOptions,
    run: Run,
    model: Annotated[
        JpegModel,
        typer.Option(
            help="Soft stays near the plain decoding; hard is as smooth as the file allows."
        ),
    ] = "soft",
    weight: Annotated[
        str, typer.Option("--weight", "-w", metavar="W", help="Larger smooths more.")
    ] = "auto",
    strength: Strength = "1",
) -> None:
    """Decode JPEG with less blocking and ringing.

    Examples:

    ```
    torchtv dejpeg photo.jpg -o photo.png
    torchtv dejpeg downloads/ -o clean/ --bits 16
    ```
    """
    planned = plan(inputs, output, run)
    from torchtv.cli.actions import Actions

    work = Actions(run, solving, ModelOptions(weight, strength=strength)).dejpeg
    for_each(planned, run, partial(work, model=model))


def decompose(
    inputs: Inputs,
    output: Output,
    solving: SolverOptions,
    run: Run,
    model: Annotated[
        str | None,
        typer.Option(
            metavar="NAME[:X]",
            help=f"{listed(DecompositionName)}; meyer by default. "
            "A larger X moves more into the texture.",
        ),
    ] = None,
    psf: Psf = None,
) -> None:
    """Split into a cartoon, written to OUT, and a texture, written to NAME.texture.EXT.

    In a file of unsigned integers, no texture is mid-grey.

    Examples:

    ```
    torchtv decompose fabric.png -o parts/
    torchtv decompose fabric.png -o cartoon.tif --model l1:3 --bits 32
    ```
    """
    planned = plan(inputs, output, run)
    from torchtv.cli.actions import Actions

    work = Actions(run, solving).decompose
    for_each(planned, run, partial(work, model=model, psf=given_psf(psf, run.limits)))


def _check_pattern(pattern: str) -> None:
    from torchtv.operators import Mosaic

    try:
        Mosaic(pattern)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--pattern") from None


ALL = (denoise, deblur, inpaint, demosaic, resample, zoom, dejpeg, decompose)
