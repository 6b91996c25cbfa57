"""`torchtv doctor`: what is installed, which fast paths are live, and whether they are right."""

import platform
from importlib import metadata
from typing import Annotated

import typer

_REQUIRED = "torchtv torch torchvision torchkbnufft numpy numba scipy pillow tifffile imagecodecs"
_OPTIONAL = "triton jpeglib rawpy astropy nibabel pydicom rasterio dask zarr"
_OPTIONAL += " pillow-heif pylibCZIrw nd2 liffile av h5py"


def doctor(
    device: Annotated[
        str | None, typer.Option(metavar="NAME", help="Check only this one. By default all.")
    ] = None,
    size: Annotated[
        int, typer.Option(min=16, max=4096, metavar="N", help="The test image's side.")
    ] = 256,
) -> None:
    """Check this installation: each fast path against the plain step, and each GPU against the CPU.

    The exit status is 1 if any check fails.

    Examples:

    ```
    torchtv doctor
    torchtv doctor --device cuda:1 --size 2048
    ```
    """
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    for names in (_REQUIRED, _OPTIONAL):
        print(", ".join(f"{name} {_version(name)}" for name in names.split()))
    import torch

    from torchtv.cli import checks
    from torchtv.cli.options import Run

    if device is not None:
        Run(device=device).start_torch()
    devices = checks.devices()
    print(f"{torch.get_num_threads()} CPU threads; devices: {', '.join(devices.values())}")
    print("Times are for one step. The first run also compiles the kernels, outside those times.")
    failed = False
    for name in [device] if device else devices:
        print(f"\n{name:<22}{'path':<8}{'difference':>11}{'fast':>11}{'plain':>11}")
        for row in checks.rows(torch.device(name), size):
            print(row.text, flush=True)
            failed |= not row.is_right
    print("\nSome checks FAILED." if failed else "\nAll checks passed.")
    if failed:
        raise typer.Exit(1)


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "(absent)"
