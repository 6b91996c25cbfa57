"""The ``--psf`` option: a file, or a shape with its size."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from torchtv.io.limits import DEFAULT_LIMITS, Limits

if TYPE_CHECKING:
    from torch import Tensor

    from torchtv.psf.named import Named

PSF_OPTION = typer.Option(
    metavar="FILE|SHAPE",
    help="The blur: an image, NPY or text file, gaussian:SIGMA, disk:RADIUS, "
    "motion:LENGTH,DEGREES or moffat:FWHM,BETA.",
)
DEBLUR_PSF_OPTION = typer.Option(
    metavar="KIND|FILE|SHAPE",
    help="To estimate it: auto, shake, motion, disk or gaussian; or points[:SIZE], from stars or "
    "beads. To give it: a file, gaussian:SIGMA, disk:RADIUS, motion:LENGTH,DEGREES or "
    "moffat:FWHM,BETA. For a microscope: widefield or confocal, then any of :na=1.4,"
    "wavelength=0.52/0.61,immersion=oil,sample=water,depth=10,excitation=0.488,pinhole=1,"
    "spacing=0.2/0.1/0.1 that the file lacks, in micrometres.",
)
Psf = Annotated[str | None, PSF_OPTION]


def load_psf(text: str, limits: Limits = DEFAULT_LIMITS) -> Tensor:
    """The psf that ``--psf`` names."""
    from torchtv.psf.named import fixed_kernel

    with _as_bad_parameter():
        return fixed_kernel(text, limits)


def given_psf(text: str | None, limits: Limits) -> Tensor | None:
    return load_psf(text, limits) if text else None


def parse_blur(text: str, limits: Limits) -> Named | str:
    """What the ``--psf`` of deblur names, which may depend on the file or be a kind to estimate."""
    from torchtv.psf.named import is_name, parse

    if not (os.path.exists(text) or is_name(text.lower())):
        return text.lower()
    with _as_bad_parameter():
        return parse(text, limits)


@contextmanager
def _as_bad_parameter() -> Iterator[None]:
    from torchtv.psf.named import PsfNameError

    try:
        yield
    except PsfNameError as error:
        raise typer.BadParameter(str(error).removeprefix("psf: "), param_hint="--psf") from None
