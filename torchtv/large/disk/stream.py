"""One task, from one file to another."""

from __future__ import annotations

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from torch import Tensor

from torchtv._base.progress import progress_bar
from torchtv._base.warnings import ConvergenceWarning, recorded_warnings, warn
from torchtv.calls.info import Info
from torchtv.calls.missing import fills_unwanted
from torchtv.files.series import shared_choice
from torchtv.io import formats
from torchtv.io.limits import DEFAULT_LIMITS, Limits
from torchtv.io.metadata import Metadata, Pixels
from torchtv.io.origin import result_path
from torchtv.io.pixels.axes import as_batch, batch_keywords
from torchtv.io.pixels.levels import to_float
from torchtv.io.pixels.nodata import find_voids, mark_voids
from torchtv.large.disk import scheduling, sources, targets
from torchtv.large.tiling import FileTiles, Grid, Tiles, is_lazy
from torchtv.psf import named
from torchtv.typing import PathLike

if TYPE_CHECKING:
    import dask.array as da
    from distributed import Client


def stream(
    task: Callable[..., object],
    source: PathLike,
    target: PathLike,
    *,
    tile: Tiles | int | None = None,
    scheduler: Client | str | None = None,
    device: torch.device | str | None = None,
    bit_depth: int | None = None,
    keep_units: bool = False,
    limits: Limits = DEFAULT_LIMITS,
    **keywords: Any,
) -> Info:
    """Run `task` on the image at `source`, tile by tile, and write `target` atomically.

    Args:
        task: `torchtv.denoise`, `deblur`, `inpaint` or `demosaic`.
        source: A TIFF file or a Zarr store. Other formats are first read into memory.
        target: A name that ends in ".tif", ".tiff" or ".zarr". What is there is replaced.
        scheduler: A `dask.distributed` address or `Client`, whose workers see both paths.
        device: Where tiles are solved.
        bit_depth, keep_units: As for `io.write`; by default the source's type.
        keywords: The task's, for values as `io.read` scales them. `mask` may be a path. A stack is
            a batch of slices, or with `ndim=3` of volumes.

    Raises:
        ValueError: A file or an argument is unfit. Nothing is written.
    """
    format, keywords = _format_for(Path(target)), _complete(task, keywords)
    tiles = tile if isinstance(tile, Tiles) else Tiles(tile)
    tiles = dataclasses.replace(tiles, device=device or tiles.device)
    pixels, reread = sources.open_pixels(source, limits)
    metadata, ndim = pixels.metadata, keywords.get("ndim", 2)
    if ndim not in range(2, pixels.colour.ndim):
        raise ValueError(f"ndim={ndim} does not suit a file with the axes {metadata.axes}")
    keywords = {**batch_keywords(metadata, ndim), **keywords}
    if named.is_name(keywords.get("psf")):
        keywords["psf"] = named.parse(keywords["psf"], limits).kernel(metadata, None)
    if "mask" in keywords:
        keywords["mask"] = _take_mask(sources.open_mask(keywords["mask"], limits), metadata, ndim)

    with (
        result_path(Path(target), format, metadata, pixels.colour.shape[-2:]) as scratch,
        scheduling.scheduled(scheduler),
        recorded_warnings() as said,
        progress_bar(keywords.get("progress", False)),
    ):
        with progress_bar(share=0.05):
            result, info = _restore(task, pixels, reread, tiles, keywords)
        done: dict[str, Tensor] = {}

        def compute(work: tuple[object, ...]) -> tuple[np.ndarray, ...]:
            lazy = {"converged": info.converged, "iterations": info.iterations}
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                report, results = scheduling.compute(lazy, work)
            done.update({name: torch.from_numpy(value) for name, value in report.items()})
            return results

        kept = pixels._replace(mask=None) if "mask" in keywords else pixels
        targets.write(
            scratch, format, result, kept, compute, bit_depth=bit_depth, keep_units=keep_units
        )
        if keywords.get("tol") != 0 and not done["converged"].all():
            warn(
                "some tiles stopped at max_iter, short of tol; raise max_iter or tol",
                ConvergenceWarning,
            )
    converged, iterations = done["converged"], done["iterations"]
    return dataclasses.replace(info, converged=converged, iterations=iterations, warnings=said)


def _format_for(target: Path) -> str:
    if formats.is_zarr(target):
        if target.is_dir() and any(target.iterdir()) and not formats.is_zarr_store(target):
            raise FileExistsError(f"{target} is a folder with other files; choose another name")
        return "zarr"
    if formats.named_by(target) is not formats.FORMATS["tiff"]:
        raise ValueError(f"{target}: a streamed result's name must end in .tif, .tiff or .zarr")
    return "tiff"


def _complete(task: Callable[..., object], keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords, with "mask" among them if and only if the task fills holes."""
    parameters = inspect.signature(task).parameters if callable(task) else {}
    if "tile" not in parameters:
        name = getattr(task, "__name__", repr(task))
        raise TypeError(f"task must be torchtv.denoise, deblur, inpaint or demosaic, not {name}")
    inspect.signature(task).bind(None, **keywords)
    holes = {"mask": None} if "mask" in parameters else {}
    return holes | keywords | {"channel_axis": 1, "return_info": True}


def _restore(
    task: Callable[..., Any],
    pixels: Pixels,
    reread: Callable[[Grid], Pixels],
    tiles: Tiles,
    keywords: Any,
) -> tuple[da.Array, Info]:
    """The lazy result for ``(C, [D,] H, W)`` samples. Pixels without data stay so."""
    colour, alpha, metadata, mask = pixels
    dtype = np.promote_types(colour.dtype, np.float32)

    has_alpha = alpha is not None and "mask" not in keywords and bool(alpha.any())

    def batch(planes: np.ndarray) -> da.Array:
        return as_batch(planes, metadata, keywords.get("ndim", 2))

    def opacity(pixels: Pixels) -> da.Array:
        return batch(
            cast(np.ndarray, pixels.alpha)[None].astype(dtype) / dtype.type(metadata.full_scale)
        )

    def visible(pixels: Pixels) -> da.Array:
        """With straight colours, and NaN in transparent pixels too."""
        if not has_alpha:
            return as_images(pixels)
        shown = np.where(opacity(pixels) > 0, opacity(pixels), dtype.type(np.nan))
        return as_images(pixels) / (shown if metadata.premultiplied else np.sign(shown))

    def as_images(pixels: Pixels) -> da.Array:
        convert = partial(_values, metadata.bit_depth, metadata.nodata)
        values = cast("da.Array", pixels.colour).map_blocks(
            convert, meta=np.empty([0] * colour.ndim, dtype)
        )
        if pixels.mask is not None:
            values = np.where(pixels.mask, dtype.type(np.nan), values)
        return batch(values)

    images = as_images(pixels)
    has_voids = "mask" not in keywords and (metadata.nodata is not None or mask is not None)
    own = FileTiles(
        **vars(tiles),
        reread=lambda grid: visible(reread(grid)),
        has_voids=has_voids or has_alpha,
    )

    def on_frame(index: int, given: dict[str, object]) -> Info:
        frame = slice(index, index + 1)
        tile = dataclasses.replace(own, reread=lambda grid: own.reread(grid)[frame])
        return task(visible(pixels)[frame], tile=tile, **given)[1]

    with nullcontext() if "mask" in keywords else fills_unwanted():
        if "mask" not in keywords and "pattern" not in keywords:
            frames = cast(Tensor, visible(pixels))
            keywords = keywords | shared_choice(metadata, frames, keywords, on_frame)
        result, info = task(visible(pixels), tile=own, **keywords)
    if has_alpha:
        shown = opacity(pixels).rechunk((1, -1, *result.chunks[2:]))
        if metadata.premultiplied:
            result = result * shown
        elif result.shape == images.shape:
            result = np.where(shown > 0, result, images.rechunk(result.chunks))
    if "tile" in info.settings:
        info.settings["tile"] = tiles
    if has_voids:
        voids = cast("da.Array", np.isnan(images)).rechunk((1, -1, *result.chunks[2:]))
        result = mark_voids(result, voids, metadata)
    return result.swapaxes(0, 1).reshape(result.shape[1], *colour.shape[1:]), info


def _values(bit_depth: int, nodata: float | None, samples: np.ndarray) -> np.ndarray:
    values = to_float(samples, bit_depth)
    if (voids := find_voids(torch.from_numpy(values), nodata)) is not None:
        values[voids.numpy()] = np.nan
    return values


def _take_mask(mask: Any, metadata: Metadata, ndim: int) -> Any:
    """A mask ``(H, W)`` serves every slice; one ``(D, H, W)`` is arranged as the stack is."""
    if mask is None:
        return None
    mask = mask if is_lazy(mask) or isinstance(mask, Tensor) else np.asarray(mask)
    if mask.ndim != 3:
        return mask
    return as_batch(mask[None], metadata, ndim)
