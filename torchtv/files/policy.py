"""How each task treats an `io.Image`. The commands add nothing to this but reading and writing."""

import functools
import inspect
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchtv._base.tensors import as_tensor
from torchtv._base.warnings import DataWarning, warn
from torchtv.calls.info import Info
from torchtv.calls.missing import fills_unwanted
from torchtv.calls.options import Options
from torchtv.calls.solving import gap_unwanted
from torchtv.files.scans import as_bands
from torchtv.files.series import shared_choice, stripped_background
from torchtv.files.stack import Stack, unseen_samples
from torchtv.io.codecs.development import balance_gains, develop
from torchtv.io.image import Image, as_image
from torchtv.io.metadata import Metadata, Sensor, channel_axis
from torchtv.io.origin import as_written
from torchtv.io.pixels.axes import batch_keywords
from torchtv.models.bands import Bands
from torchtv.models.plug_and_play import Learned
from torchtv.psf import named

Task = Callable[..., object]
Keywords = dict[str, Any]

_MAPS = ("weight", "confidence", "mu", "init")
_LEVELS = ("sigma", "gain", "radius", "bounds")
_UNRECORDED = ("return_info", "progress", "tile", "channel_axis", "ndim")


@dataclass(frozen=True)
class Call:
    """A task on arrays, with the image and the other arguments that it was given."""

    task: Callable[..., Any]
    image: Image
    keywords: Keywords
    shares_settings: bool = False

    def with_keywords(self, **changes: object) -> "Call":
        return replace(self, keywords=self.keywords | changes)

    @property
    def history(self) -> str:
        """The task, with the arguments that are not left to it."""
        own = inspect.signature(self.task).parameters
        defaults = vars(Options()) | {name: parameter.default for name, parameter in own.items()}
        said = {name: _briefly(value) for name, value in sorted(self.keywords.items())}
        defaults["psf"] = "auto"  # as None is
        shown = [n for n, text in said.items() if text and text != _briefly(defaults.get(n))]
        words = (f"{name}={said[name]}" for name in shown if name not in _UNRECORDED)
        return " ".join([self.task.__name__, *words])

    def solve(self, stack: Stack) -> tuple[Any, Info]:
        """The task's result on the stack's batch, under what the file says and the caller not."""
        if stack.image.metadata.sensor is not None:
            raise ValueError("this is a raw file: use torchtv demosaic, with --sigma or --psf")
        if stack.image.metadata.pattern is not None:
            raise ValueError("this is a colour camera's Bayer mosaic: use torchtv demosaic first")
        keywords = file_keywords(stack.image.metadata, stack.ndim, self.keywords)
        for name in keywords.keys() & _MAPS:
            value = keywords[name].data if isinstance(keywords[name], Image) else keywords[name]
            if hasattr(value, "shape") or type(value) in (list, tuple):
                keywords[name] = stack.take_map(value, name)
        given = keywords.get("confidence")
        given = given if given is None else as_tensor(given, "confidence")
        batch, confidence = stack.measurements(given)
        if confidence is not None:
            keywords["confidence"] = confidence
        keywords |= {"channel_axis": 1, "return_info": True}

        def on_frame(index: int, own: Keywords) -> Info:
            return self.task(batch[index : index + 1], **own)[1]

        with nullcontext() if "mask" in keywords else fills_unwanted():
            if self.shares_settings:
                keywords |= shared_choice(stack.image.metadata, batch, keywords, on_frame)
            result, info = self.task(batch, **keywords)
        settings = {
            name: stack.give_map(value) if name in _MAPS and _is_map(value) else value
            for name, value in info.settings.items()
        }
        if "psf" in settings and stack.image.data.ndim == 4:  # a psf for each slice is no volume's
            settings["ndim"] = stack.ndim
        return result, replace(info, settings=settings)


Policy = Callable[[Call], tuple[object, Info]]


def on_images(policy: Policy) -> Callable[[Task], Task]:
    """Let a task on arrays take an `io.Image` as its first argument."""

    def decorate(function: Task) -> Task:
        names = tuple(inspect.signature(function).parameters)

        @functools.wraps(function)
        def call(*args: object, **kwargs: object) -> object:
            if not isinstance(image := args[0] if args else kwargs.get(names[0]), Image):
                return function(*args, **kwargs)
            inspect.signature(function).bind(*args, **kwargs)
            keywords = dict(zip(names, args, strict=False)) | kwargs
            if keywords.get("channel_axis") is not None:
                raise ValueError("channel_axis is for arrays: an io.Image knows its own axes")
            del keywords[names[0]]
            with nullcontext() if kwargs.get("return_info") else gap_unwanted():
                answer = policy(Call(function, image, keywords))
            return answer if kwargs.get("return_info") else answer[0]

        return call

    return decorate


def file_keywords(metadata: Metadata, ndim: int, given: Keywords) -> Keywords:
    """The caller's keywords, and where those are silent, the ones that the file implies."""
    implied = batch_keywords(metadata, ndim)
    # A microscope's channels are separate dyes, which must leave no trace in one another.
    has_dyes = _names_axes(metadata) and metadata.size("C") > 1 and "S" not in metadata.axes
    if has_dyes and given.get("mu") is None:
        implied["regularizer"] = "channelwise"
        prior = Learned() if (own := given.get("regularizer")) == "learned" else own
        if isinstance(prior, Learned) and prior.start is None:
            given = given | {"regularizer": replace(prior, start="channelwise")}
    return given | {name: value for name, value in implied.items() if given.get(name) is None}


def natural_ndim(metadata: Metadata) -> int:
    """3 if the file says that it holds volumes."""
    return 3 if _names_axes(metadata) and metadata.size("Z") > 1 else 2


def psf_ndim(psf: object, metadata: Metadata) -> int:
    """3 if the psf is a volume's: `(C, d, h, w)`, or `(d, h, w)` for a stack."""
    shape: tuple[int, ...] = getattr(psf, "shape", ())
    channels = metadata.size(channel_axis(metadata.axes))
    is_stack = math.prod(metadata.shape) > channels * metadata.size("YX")
    has_slices = len(shape) == 3 and is_stack and shape[0] not in (1, channels)
    return 3 if len(shape) == 4 or has_slices else 2


def _names_axes(metadata: Metadata) -> bool:
    """Whether the file states its axes; those of a bare array are only a guess."""
    return (
        as_written(metadata).format in ("tiff", "nifti", "dicom")
        or metadata.native.get("group") is not None
    )


def denoising(call: Call) -> tuple[Image, Info]:
    """The volumes of a 4-D scan are bands of one scene, if they have enough in common."""
    if (bands := as_bands(call.image, call.keywords)) is not None:
        result, info = _in_place(replace(call, image=bands), natural_ndim(call.image.metadata))
        used = (call.keywords | info.settings).get("regularizer")
        if isinstance(used.start if isinstance(used, Learned) else used, Bands):
            own = result.data.reshape(call.image.data.shape)
            return Stack(call.image).result(Stack(call.image).split(own), call.history), info
    return _in_place(replace(call, shares_settings=True), natural_ndim(call.image.metadata))


def zooming(call: Call) -> tuple[Image, Info]:
    return _restored(replace(call, shares_settings=True), 2)


def _restored(call: Call, ndim: int) -> tuple[Image, Info]:
    stack = Stack(call.image, call.keywords.get("ndim", ndim))
    batch, info = call.solve(stack)
    return stack.result(batch, call.history), info


def _in_place(call: Call, ndim: int) -> tuple[Image, Info]:
    """For a task that keeps the grid. The zeros around a stripped scan are missing, and stay."""
    image, background = call.image, stripped_background(call.image)
    if background is None:
        return _restored(call, ndim)
    ndim = call.keywords.get("ndim", ndim)
    missing = background if image.missing is None else background | image.missing.to(background)
    batch, info = call.solve(Stack(replace(image, missing=missing), ndim))
    stack = Stack(image, ndim)
    return stack.result(batch.masked_fill(stack.split(background), 0), call.history), info


def restoring(call: Call) -> tuple[Image, Info]:
    """An operator that changes the data's shape leaves none of the file's geometry true."""
    stack = Stack(call.image, call.keywords.get("ndim", 2))
    batch, info = call.solve(stack)
    if batch.shape == stack.split(call.image.data).shape:
        return stack.result(batch, call.history), info
    return as_image(stack.join(batch)), info


def deblurring(call: Call) -> tuple[Image, Info]:
    image, psf = call.image, call.keywords.get("psf")
    if named.is_name(psf):
        psf = named.parse(psf).kernel(image.metadata, _with_nan(image))
    call = replace(call.with_keywords(psf=psf), shares_settings=not isinstance(psf, str | None))
    result, info = _in_place(call, psf_ndim(psf, image.metadata))
    return result, replace(info, psf=psf) if isinstance(psf, Tensor) else info


def inpainting(call: Call) -> tuple[Image, Info]:
    """The file's own voids are holes too, and the result has none."""
    image, mask = call.image, call.keywords.get("mask")
    holes = _with_nan(replace(image, alpha=None)).isnan()
    if mask is None and not holes.any():
        raise ValueError("no pixel is NaN or no-data; mark the missing ones with a mask (--mask)")
    if mask is not None:
        mask = as_tensor(mask, "mask")
        if mask.shape not in (holes.shape, holes.shape[1:], holes.shape[-2:]):
            raise ValueError(
                f"the mask has shape {tuple(mask.shape)}, but the image has "
                f"{tuple(holes.shape[1:])}; draw the mask on a copy of the image"
            )
        holes |= mask.to(holes.device) != 0
    ndim = call.keywords.get("ndim", natural_ndim(image.metadata))
    stack = Stack(replace(image, missing=None), ndim)
    batch, info = call.with_keywords(mask=stack.split(holes)).solve(stack)
    result = stack.result(batch, call.history)
    if image.alpha is not None and not image.metadata.premultiplied:  # a hole may be transparent
        result = replace(result, data=stack.with_voids(batch).where(holes, result.data))
    return result, info


def decomposing(call: Call) -> tuple[tuple[Image, Image], Info]:
    stack = Stack(call.image, call.keywords.get("ndim", 2))
    (cartoon, texture), info = call.solve(stack)
    texture = stack.result(texture, f"{call.history}, texture", is_difference=True)
    return (stack.result(cartoon, call.history), texture), info


def dejpegging(call: Call) -> tuple[Image, Info]:
    image, keywords = call.image, call.keywords | {"return_info": True}
    if image.jpeg is None:
        raise ValueError("this is not a JPEG file, as io.read gives it")
    if isinstance(init := keywords.get("init"), Image):
        keywords["init"] = init.data
    keywords["device"] = keywords.get("device") or image.data.device
    result, info = call.task(image.jpeg, **keywords)
    return Stack(image).result(result[None], call.history), info


def demosaicking(call: Call) -> tuple[Image, Info]:
    image, pattern = call.image, call.keywords.get("pattern")
    if image.metadata.sensor is not None:
        if pattern is not None:
            warn("a raw file has its own pattern; the pattern given is not used", DataWarning)
        return _developed(call)
    pattern = image.metadata.pattern if pattern is None else pattern
    if pattern is None:
        raise ValueError("this is no camera raw file, so give its pattern, as in --pattern RGGB")
    if len(image.data) > 1 and not (image.data == image.data[:1]).all():
        raise ValueError("a mosaic is grey, but this image already has colours")
    if call.keywords.get("exposure") is not None:
        warn("this is no camera raw file; the exposure is not used", DataWarning)
    missing = None if image.missing is None else image.missing[:1]
    plain = replace(image.metadata, pattern=None)
    grey = replace(image, data=image.data[:1], metadata=plain, missing=missing)
    own = call.with_keywords(pattern=pattern, linear=False, exposure=None)
    return _restored(replace(own, image=grey), 2)


def _developed(call: Call) -> tuple[Image, Info]:
    """A raw file's picture, or with `linear` its sensor's values."""
    image, sensor = call.image, call.image.metadata.sensor
    assert sensor is not None
    linear, exposure = call.keywords.get("linear"), call.keywords.get("exposure")
    if linear and exposure is not None:
        raise ValueError("linear keeps the sensor's values, so it takes no exposure")
    stack = Stack(replace(image, metadata=replace(image.metadata, sensor=None), source=image))
    rgb, info = _sensor_colours(call, stack, sensor)
    picture = rgb if linear else develop(rgb, sensor, exposure)
    return stack.result(picture[None], call.history), info


def _sensor_colours(call: Call, stack: Stack, sensor: Sensor) -> tuple[Tensor, Info]:
    data = stack.image.data
    if sensor.pattern is None:  # the file has every colour at every pixel
        zero = torch.zeros(1, dtype=torch.int64)
        return data, Info(
            converged=zero == 0,
            iterations=zero,
            gap=0.0 * zero,
            weight=None,
            sigma=None,
            history=[],
        )
    # Once balanced, greys have no chrominance, as the regulariser expects.
    gains = balance_gains(sensor, data)
    gain = float(gains.square().mean().sqrt())
    mosaic = (data * gains).clamp(
        max=math.inf if call.keywords.get("linear") else sensor.saturation
    )
    levels = {name: _times(call.keywords.get(name), gain) for name in _LEVELS}
    own = call.with_keywords(pattern=sensor.pattern, linear=False, exposure=None, **levels)
    (rgb,), info = own.solve(Stack(replace(stack.image, data=mosaic)))
    return rgb / balance_gains(sensor, rgb), replace(info, sigma=_times(info.sigma, 1 / gain))


def _times(level: Any, factor: float) -> Any:
    if isinstance(level, tuple | list):
        return tuple(_times(part, factor) for part in level)
    return None if level is None else level * factor


def _with_nan(image: Image) -> Tensor:
    """The data, with NaN where the file has none, or shows none."""
    unseen = unseen_samples(image)
    return image.data if unseen is None else image.data.masked_fill(unseen, torch.nan)


def _is_map(value: object) -> bool:
    return isinstance(value, Tensor) and value.ndim > 1


def _briefly(value: object) -> str | None:
    """An argument as a history shows it; None for one that has no short form."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, Tensor) and value.is_floating_point() and value.numel():
        return f"{'x'.join(map(str, value.shape))},peak={value.max() / value.sum():.4g}"
    if isinstance(value, float | int) and not isinstance(value, bool):
        return f"{value:.6g}"
    if isinstance(value, tuple):
        return f"({','.join(str(_briefly(part)) for part in value)})"
    return str(value) if isinstance(value, str | bool) else None
