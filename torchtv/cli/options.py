"""The arguments and options that every command on files takes."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from torchtv.io.formats import WRITTEN
from torchtv.io.limits import DEFAULT_LIMITS, Limits

if TYPE_CHECKING:
    Suffix = str
else:
    Suffix = Literal[*(suffix[1:] for suffix in WRITTEN), "zarr"]

_output = partial(typer.Option, rich_help_panel="Output")
_machine = partial(typer.Option, metavar="N", rich_help_panel="Machine and limits")

Inputs = Annotated[list[str], typer.Argument(metavar="IN", help="Files, folders or globs.")]
Output = Annotated[
    str,
    typer.Option(
        "--output", "-o", metavar="OUT", help="The file to write; a folder for several inputs."
    ),
]
Force = Annotated[bool, _output("--force", "-f", help="Replace files that exist.")]


@dataclass(frozen=True)
class Run:
    """How to read, where to compute, and what to write and print."""

    force: Force = False
    format: Annotated[
        Suffix | None,
        _output(help="The format within a folder. By default the input's, but PNG for JPEG."),
    ] = None
    bits: Annotated[
        Literal["8", "16", "32", "64"] | None,
        _output(help="Bits per sample; 32 and 64 are floats. By default the input's."),
    ] = None
    keep_units: Annotated[
        bool,
        _output("--keep-units", help="Write floats in the input's levels, not scaled to 0..1."),
    ] = False
    plot: Annotated[
        bool,
        _output("--plot", help="Also save NAME.plot.png: before, after, residual, convergence."),
    ] = False
    json: Annotated[bool, _output("--json", help="Print one line of JSON for each input.")] = False
    quiet: Annotated[bool, _output("--quiet", "-q", help="Print only errors and warnings.")] = False
    device: Annotated[
        str, _machine(metavar="NAME", help="Where to compute: cpu, cuda, cuda:1, mps.")
    ] = "cpu"
    threads: Annotated[int | None, _machine(min=1, help="CPU threads. By default all.")] = None
    max_pixels: Annotated[int, _machine(min=1, help="The largest image.")] = DEFAULT_LIMITS.pixels
    max_pages: Annotated[int, _machine(min=1, help="The longest stack.")] = DEFAULT_LIMITS.pages
    max_file_bytes: Annotated[int, _machine(min=1, help="The largest file.")] = (
        DEFAULT_LIMITS.file_bytes
    )

    @property
    def limits(self) -> Limits:
        return Limits(self.max_pixels, self.max_pages, self.max_file_bytes)

    @property
    def bit_depth(self) -> int | None:
        return None if self.bits is None else int(self.bits)

    def start_torch(self) -> None:
        """Load torch, set its threads, and check that the device is there."""
        import torch

        if self.threads is not None:
            torch.set_num_threads(self.threads)
        try:
            torch.zeros(1, device=self.device).cpu()
        except Exception as error:  # each backend has its own way to be absent
            cause = str(error).partition("\n")[0].partition(". ")[0]
            raise typer.BadParameter(
                f"{self.device} is not available ({cause})", param_hint="--device"
            ) from None
