"""Figures of results. They are plain matplotlib figures, made without pyplot or a display."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torchtv.io import streams
from torchtv.io.atomic import atomic_path
from torchtv.io.image import as_planes
from torchtv.io.pixels.levels import to_float
from torchtv.tasks.deblur import deblur
from torchtv.typing import Array

__all__ = ["comparison", "gallery", "save"]

_PANEL_INCHES = 4.0
_MOST_PIXELS_A_SIDE = 2048
_DETAIL, _TRIAL = 200, 320  # pixels


def comparison(before: Any, after: Any, info: Any = None) -> Figure:
    """Before, after, their difference, and the psf and convergence in a task's ``info``.

    Images are ``(H, W)``, ``(C, H, W)`` or channels-last NumPy arrays. Of a ``(C, D, H, W)``
    stack, the middle slice is shown. A panel with nothing to show is left out: before and the
    difference if ``before`` is None, the difference if the shapes differ. After a blind
    deblurring, a second row shows what the runners-up make of the picture's middle.
    """
    result = _picture(after)
    source = None if before is None else _picture(before)
    pictures = {"After": result} if source is None else {"Before": source, "After": result}
    residual = source - result if source is not None and source.shape == result.shape else None
    histories = [history for history in (info.history if info else ()) if history]
    psf = getattr(info, "psf", None)

    count = len(pictures) + (residual is not None) + bool(histories) + (psf is not None)
    runners_up = [] if before is None else (getattr(info, "psf_runners_up", None) or [[]])[0]
    rows = 2 if runners_up else 1
    figure = Figure(figsize=(count * _PANEL_INCHES, rows * _PANEL_INCHES), layout="constrained")
    panels = (figure.add_subplot(rows, count, index + 1) for index in range(count))
    for index, (name, kernel, confidence) in enumerate(runners_up[:count], count + 1):
        title = f"--psf {name}\nconfidence {confidence:.2f}"
        axes = figure.add_subplot(rows, count, index)
        _show(axes, _tried(before, kernel), title, _display_range(result))
    for title, picture in pictures.items():
        _show(next(panels), picture, title, _display_range(result))
    if residual is not None:
        reach = _quantile(np.abs(residual), 0.995) or 1.0
        _show(next(panels), residual, f"Residual (±{reach:.2g})", (-reach, reach))
    if psf is not None:
        taps = _picture(psf).mean(2, keepdims=True)
        title = f"Psf, {taps.shape[0]} × {taps.shape[1]}"
        _show(next(panels), taps, title, (0.0, float(taps.max())))
    if histories:
        _show_convergence(next(panels), histories)
    return figure


def gallery(columns: Mapping[str, tuple[Any, Any]]) -> Figure:
    """A column for each title, with its image before above its image after."""
    size = (len(columns) * _PANEL_INCHES * 0.75, 2 * _PANEL_INCHES * 0.85)
    figure = Figure(figsize=size, layout="constrained")
    panels = figure.subplots(2, len(columns), squeeze=False)
    for (top, bottom), (title, (before, after)) in zip(panels.T, columns.items(), strict=True):
        limits = _display_range(_picture(after))
        _show(top, _picture(before), title, limits)
        _show(bottom, _picture(after), "", limits)
    panels[0, 0].set_ylabel("Before")
    panels[1, 0].set_ylabel("After")
    return figure


def details(results: Mapping[str, Array]) -> Figure:
    """The same detail of each result: that in which the first and the last differ most."""
    planes = [as_planes(result) for result in results.values()]
    planes = [own[:, own.shape[1] // 2] if own.ndim == 4 else own for own in planes]
    change = np.nan_to_num(np.abs(planes[-1] - planes[0])).mean(0)
    sides = [min(_DETAIL, length) for length in change.shape]
    step = _DETAIL // 4
    windows = np.lib.stride_tricks.sliding_window_view(change, sides)[::step, ::step]
    scores = windows[..., ::4, ::4].mean((2, 3))
    top, left = (step * index for index in np.unravel_index(scores.argmax(), scores.shape))
    crops = [
        _picture(torch.tensor(own[:, top : top + sides[0], left : left + sides[1]]))
        for own in planes
    ]
    columns = min(len(crops), 4)
    rows = -(-len(crops) // columns)
    figure = Figure(
        figsize=(columns * _PANEL_INCHES, rows * _PANEL_INCHES * 1.07), layout="constrained"
    )
    for index, (title, crop) in enumerate(zip(results, crops, strict=True), 1):
        _show(figure.add_subplot(rows, columns, index), crop, title, _display_range(crops[0]))
    return figure


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure atomically, in the format of the path's suffix."""
    with atomic_path(path) as scratch, streams.created(scratch) as file:
        figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=120)


def _picture(image: Any) -> NDArray[Any]:
    """``(H, W, 3)`` if the image has three channels, and otherwise their mean, ``(H, W, 1)``."""
    planes = as_planes(image)
    if planes.ndim == 4:
        planes = planes[:, planes.shape[1] // 2]
    elif isinstance(image, np.ndarray) and image.ndim == 3 and image.shape[-1] == 4:
        planes = planes[:3]  # without alpha
    step = -(-max(planes.shape[1:]) // _MOST_PIXELS_A_SIDE)
    planes = to_float(planes[:, ::step, ::step])
    planes = np.abs(planes) if np.iscomplexobj(planes) else planes
    return np.moveaxis(planes if len(planes) == 3 else planes.mean(0, keepdims=True), 0, -1)


def _tried(image: Array, kernel: torch.Tensor) -> NDArray[np.float32]:
    """The middle of the image, in grey, deblurred by the kernel."""
    planes, side = as_planes(image), max(_TRIAL, 3 * max(kernel.shape))
    planes = planes[:, 0] if planes.ndim == 4 else planes
    rows, columns = (slice(max(n - side, 0) // 2, (n + side) // 2) for n in planes.shape[1:])
    grey = np.nan_to_num(to_float(planes[:3, rows, columns])).mean(0)
    with warnings.catch_warnings(action="ignore"):
        return _picture(deblur(torch.tensor(grey), kernel.cpu(), max_iter=40))


def _quantile(values: NDArray[Any], share: float) -> float:
    finite = values[np.isfinite(values)]
    return float(np.quantile(finite, share)) if finite.size else 0.0


def _display_range(picture: NDArray[Any]) -> tuple[float, float]:
    """0 to 1 for a picture that fills much of that; otherwise its own range."""
    low, high = _quantile(picture, 0.001), _quantile(picture, 0.999)
    if low > -0.25 and 0.5 < high < 1.25:
        return 0.0, 1.0
    return (low, high) if high > low else (low - 1, high + 1)


def _show(axes: Axes, picture: NDArray[Any], title: str, limits: tuple[float, float]) -> None:
    low, high = limits
    levels = np.nan_to_num((picture - low) / (high - low)).clip(0, 1)
    axes.imshow(np.broadcast_to(levels, (*levels.shape[:2], 3)))
    axes.set(title=title, xticks=[], yticks=[])


def _show_convergence(axes: Axes, histories: list[Any]) -> None:
    for history in histories:
        iterations, errors = zip(*history, strict=True)
        axes.semilogy(iterations, np.maximum(errors, 1e-16), marker=".")
    axes.set(title="Convergence", xlabel="Iteration", ylabel="Estimated error, share of range")
    axes.grid(alpha=0.3)
