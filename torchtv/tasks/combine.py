"""The task that makes one image of several frames of a scene."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeAlias, Unpack, get_args, overload

import numpy as np
import torch
from torch import Tensor

from torchtv._base.devices import moved
from torchtv._base.progress import progress_bar
from torchtv._base.tensors import as_tensor, one_of
from torchtv._base.warnings import DataWarning, warn
from torchtv.calls.arrays import Layout, take_image
from torchtv.calls.info import Info
from torchtv.calls.job import Job
from torchtv.calls.missing import mark_missing
from torchtv.calls.options import AllOptions, Options, TaskOptions, task
from torchtv.files.shots import Shots, are_files, combined
from torchtv.frames.align import align
from torchtv.frames.burst import Burst, frame_confidence, listed, numbered
from torchtv.frames.compare import Comparison
from torchtv.frames.merge import merge
from torchtv.frames.motion import IDENTITY, normalised
from torchtv.frames.refine import refine
from torchtv.io.image import Image
from torchtv.models.combining import combining
from torchtv.models.scene import checked_zoom
from torchtv.noise import estimate_sigma
from torchtv.operators import Mosaic
from torchtv.operators.samplers.sampling import as_shape
from torchtv.psf.named import fixed_kernel
from torchtv.tasks.pipeline import prepared, run
from torchtv.typing import Array, ArrayLike, Motion, PathLike, Pattern, Psf
from torchtv.weights.base import Weight
from torchtv.weights.merged import ForMerged

Files: TypeAlias = Image | PathLike | Sequence[Image] | Sequence[PathLike] | Shots


class _Keywords(TaskOptions, total=False):
    zoom: float
    motion: Motion | ArrayLike
    psf: Psf | PathLike | None
    pattern: Pattern | None
    compare: bool
    linear: bool


@overload
def combine(
    frames: Tensor | Sequence[Tensor],
    weight: Weight = ...,
    *,
    return_info: Literal[False] = ...,
    **keywords: Unpack[_Keywords],
) -> Tensor: ...
@overload
def combine(
    frames: Tensor | Sequence[Tensor],
    weight: Weight = ...,
    *,
    return_info: Literal[True],
    **keywords: Unpack[_Keywords],
) -> tuple[Tensor, Info]: ...
@overload
def combine(
    frames: ArrayLike | Files,
    weight: Weight = ...,
    *,
    return_info: bool = ...,
    **keywords: Unpack[_Keywords],
) -> Any: ...
@task
def combine(
    frames: ArrayLike | Sequence[Tensor] | Files,
    weight: Weight = "auto",
    *,
    zoom: float = 1,
    motion: Motion | ArrayLike = "auto",
    psf: Psf | PathLike | None = None,
    pattern: Pattern | None = None,
    compare: bool = True,
    linear: bool = False,
    **keywords: Unpack[AllOptions],
) -> Array | Image | tuple[Array | Image, Info]:
    """Make one image of several frames of a scene: find the u that minimises

        ½ Σₖ ‖cₖ · (Wₖ (psf ∗ u) − frame k)‖² + weight · R(u).

    Wₖ samples u where the pixels of frame k lay, as `operators.Warp` does. cₖ is 1 for a typical
    frame, less for a noisier or softer one, and 0 at what the other frames do not show. Samples
    that fall in one pixel of u are merged, so memory does not grow with the number of frames.

    Args:
        frames: `(F, h, w)`, `(F, C, h, w)`, a channels-last NumPy array, or a list of frames.
            Or `io.Image`s, a stack in one, or the paths of pictures or of a video, which are then
            read one frame at a time. NaN is missing.
        weight: Larger smooths more: a number, a map, or a rule.
        zoom: The result's pixels for each of a frame's, along a side.
        motion: "shift", "affine", "homography" or "none"; "auto" takes the simplest that fits each
            frame. Or the transforms, as for `operators.Warp` and in the frames' pixels, or `(F, 2)`
            shifts. NaN leaves a frame out.
        psf: The camera's whole blur: a kernel or a transfer function, in the result's pixels. By
            default it is that of a square pixel.
        pattern: The filters, as for `demosaic`, if the frames are mosaics. A raw file has its own.
        compare: Whether to match the frames' exposures and to find cₖ. If not, cₖ is `confidence`.
        linear: Keep raw files' sensor values, as for `demosaic`.
        **keywords: Those that all tasks share: see `torchtv.TaskOptions`. `sigma` is a typical
            frame's noise, and `confidence` is held as the frames are.

    Returns:
        The image, which lies on the first frame. From files, an `io.Image`.
        With `return_info=True`, the pair of that and an `Info`, which has `transforms`, `misfit`
        and `rejected` for each frame.

    Examples:
        >>> import torch, torchtv
        >>> frames = torch.zeros(5, 24, 24)
        >>> for k in range(5):
        ...     frames[k, 6 + k : 14 + k, 8:16] = 1
        >>> image, info = torchtv.combine(frames, zoom=2, return_info=True)
        >>> image.shape, round(info.transforms[3, 0, 2].item(), 1)
        (torch.Size([48, 48]), -3.0)

    References:
        S. Farsiu, M. D. Robinson, M. Elad and P. Milanfar, "Fast and robust multiframe super
        resolution", IEEE Trans. Image Process. 13, 2004.
    """
    options, zoom = Options(**keywords), checked_zoom(zoom, "zoom")
    if options.ndim != 2 or options.noise != "gaussian":
        raise ValueError(
            'combine needs ndim=2 and noise="gaussian": it finds outliers by comparing the frames'
        )
    solve = partial(_combine, weight=weight, zoom=zoom, motion=motion, psf=psf, compare=compare)
    if are_files(frames):
        answer = combined(Shots.of(frames), solve, options, pattern, linear)
    elif linear:
        raise ValueError("linear is for a camera's raw files, as io.read gives them")
    else:
        answer = solve(*_take_frames(frames, options, pattern))
    return answer if options.return_info else answer[0]


def _combine(
    burst: Burst,
    layout: Layout,
    options: Options,
    *,
    weight: Weight,
    zoom: float,
    motion: Motion | ArrayLike,
    psf: Psf | PathLike | None,
    compare: bool,
) -> tuple[Any, Info]:
    if len(burst) < 2:
        raise ValueError("combine needs two frames or more, but there is one; zoom enlarges one")
    if burst.sensor is not None and not burst.sensor.selects:
        raise ValueError(
            "combine needs a pattern whose filters each pass one channel, as RGGB's do"
        )
    as_shape([round(zoom * side) for side in burst.shape])
    if not burst.first.weights.any():
        raise ValueError(f"{burst.names[0]} is missing at every pixel, and the result lies on it")
    kernel = fixed_kernel(psf)
    if kernel is None and zoom > 1:
        kernel = partial(_pixel, zoom)
    transforms = _transforms(burst, motion)
    with progress_bar(share=0.15):
        comparison = Comparison(burst, transforms) if compare else None
    as_given = ((frame, transform) for _, frame, transform in burst.aligned(transforms))
    merged = merge(comparison.frames(transforms) if comparison else as_given, burst, zoom)
    like = merged.values

    def sigma() -> Tensor:
        if comparison is None:
            return estimate_sigma(burst.first.picture[None])
        return like.new_full((1,), comparison.sigma)

    is_sampled = merged.weights > 0
    confidence = merged.weights.where(is_sampled, 1).sqrt() * is_sampled
    job = Job(
        like[None],
        partial(combining, offsets=merged.offsets, scatter=merged.scatter, psf=kernel),
        replace(options, confidence=None, return_info=True),
        is_image=False,
        estimate_sigma=sigma,
    )
    job = prepared(job, layout, "frames").with_options(confidence=confidence[None])
    job = mark_missing(job, "frames", None)
    is_blurred = kernel is not None or burst.sensor is not None
    result, info = run(job, weight, layout, ForMerged(merged, zoom, burst.shape, is_blurred))
    found = moved(transforms.detach(), like.device)
    given = {"psf": psf, "pattern": burst.sensor, "compare": None if compare else False}
    settings = {"zoom": zoom, "motion": found} | {k: v for k, v in given.items() if v is not None}
    info = replace(info, transforms=found, settings=info.settings | settings)
    if comparison is not None:
        misfit, rejected = (own.to(like) for own in (comparison.noise, comparison.rejected))
        info = replace(info, misfit=misfit, rejected=rejected)
    return result, info


def _pixel(zoom: float, rows: Tensor, columns: Tensor) -> Tensor:
    """The gain of a frame's square pixel, over that of the result's own."""
    return math.prod(torch.sinc(zoom * f) / torch.sinc(f) for f in (rows, columns))  # type: ignore[return-value]


def _transforms(burst: Burst, motion: Motion | ArrayLike) -> Tensor:
    """`(F, 3, 3)` in float64 on the CPU, to the first frame's pixels; NaN for a frame left out."""
    if not isinstance(motion, str):
        return _given_transforms(motion, len(burst))
    if one_of(motion, get_args(Motion), "motion (if not transforms)") == "none":
        return IDENTITY.repeat(len(burst), 1, 1)
    transforms, is_aligned, is_detailed = align(burst, motion)
    if lost := [index for index, own in enumerate(is_aligned) if not own]:
        transforms[lost] = math.nan
        names = listed([burst.names[index] for index in lost])
        alone = ". Only the first is used; is it the odd one out?" * (len(lost) == len(burst) - 1)
        warn(
            f"left out, as no motion aligns them with the first frame: {names}{alone}", DataWarning
        )
    if not is_detailed or (transforms[is_aligned] == IDENTITY).all():
        return transforms
    with progress_bar(share=0.25):
        return refine(burst, transforms, motion)


def _given_transforms(motion: ArrayLike, count: int) -> Tensor:
    given = as_tensor(motion, "motion")
    if given.is_complex() or given.shape not in ((count, 2), (count, 2, 3), (count, 3, 3)):
        raise ValueError(
            f"motion must be ({count}, 3, 3) or ({count}, 2, 3) transforms, or ({count}, 2) "
            f"shifts, one for each frame, not {tuple(given.shape)}"
        )
    given, transforms = given.cpu().double(), IDENTITY.repeat(count, 1, 1)
    if given.ndim == 2:
        transforms[:, :2, 2] = given
    else:
        transforms[:, : given.shape[1]] = given
    is_kept = ~transforms.isnan().flatten(1).any(1)
    kept = transforms[is_kept]
    if not (is_kept[0] and (kept.det() * kept[:, 2, 2]).abs().log().isfinite().all()):
        raise ValueError(
            "motion must hold finite transforms with inverses; the first cannot be NaN"
        )
    relative = normalised(torch.linalg.solve(kept[0], kept))
    return torch.full_like(transforms, math.nan).index_put((is_kept,), relative)


def _take_frames(
    frames: object, options: Options, pattern: Pattern | None
) -> tuple[Burst, Layout, Options]:
    """Arrays as a burst. Each frame is converted when it is read, so a memory map is not loaded."""
    if not isinstance(frames, list | tuple | Tensor | np.ndarray):
        frames = as_tensor(frames, "frames").numpy()
    if not isinstance(frames, list | tuple) and frames.ndim not in (3, 4):
        hint = "; that is one frame, which zoom enlarges" * (frames.ndim == 2)
        raise ValueError(
            f"frames must be (F, h, w) or (F, C, h, w), not {tuple(frames.shape)}{hint}"
        )
    parts, axis = list(frames), options.channel_axis
    if not parts:
        raise ValueError("combine needs two frames or more, but there are none")
    names, shape = numbered(len(parts)), tuple(np.shape(parts[0]))
    for name, part in zip(names, parts, strict=True):
        if (own := tuple(np.shape(part))) != shape:
            raise ValueError(
                f"frames must have one size, but {name} is {own} and the first {shape}"
            )
    if len(shape) not in (2, 3) or (len(shape) == 2 and len(parts) > 4 >= shape[1] >= 3):
        raise ValueError(f"each of the frames must be (h, w) or (C, h, w), not {shape}")
    if axis is not None and (len(shape) == 2 or axis % 4 == 0):
        raise ValueError(f"channel_axis={axis} is no channel axis of {(len(parts), *shape)}")
    axis = axis - 1 if axis is not None and axis > 0 else axis

    def taken(part: object) -> tuple[Tensor, Layout]:
        return take_image(part, "frames", 2, axis, allow_nan=True)

    first, layout = taken(parts[0])
    if first.is_complex():
        raise TypeError("frames must be real")
    if pattern is not None and first.shape[1] > 1:
        raise ValueError("frames with a pattern are mosaics, which have one channel")
    trust = frame_confidence(options.confidence, len(parts), shape)

    def read() -> Iterator[tuple[Tensor, Tensor | None]]:
        for index, part in enumerate(parts):
            own = None if trust is None else layout.take_map(trust[index], "confidence")
            yield taken(part)[0][0].to(first), own

    sensor = pattern if pattern is None or isinstance(pattern, Mosaic) else Mosaic(pattern)
    return Burst(read, names, sensor), replace(layout, mask=None), options
