"""The options of `reconstruct` for k-space."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated

import typer

_mri = partial(typer.Option, metavar="N", rich_help_panel="MRI")


@dataclass(frozen=True)
class MriOptions:
    """What a file of k-space does not say. Axes are counted from 0."""

    maps: Annotated[
        str | None,
        _mri(metavar="FILE", help="The coils' maps, as cfl or NPY. By default they are found."),
    ] = None
    ndim: Annotated[
        int | None,
        _mri(
            metavar="2|3", min=2, max=3, help="For NPY: slices or a volume. By default as it looks."
        ),
    ] = None
    coil_axis: Annotated[
        int | None, _mri(help="For NPY: where the coils are, if not before the Fourier axes.")
    ] = None
    time_axis: Annotated[
        int | None, _mri(help="For NPY: the frames of a series, which are restored together.")
    ] = None
