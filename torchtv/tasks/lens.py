"""The keyword `aberration=` of `deblur` and `demosaic`."""

from dataclasses import replace
from typing import Literal, TypeAlias, TypeVar, cast

import torch
from torch import Tensor

from torchtv._base.tensors import as_finite, one_of
from torchtv.calls.arrays import Layout
from torchtv.calls.info import Info
from torchtv.calls.options import Options
from torchtv.frames.aberration import magnifications, registered
from torchtv.large.tiling import is_lazy
from torchtv.models.fidelity import checked_confidence
from torchtv.operators import Mosaic
from torchtv.typing import ArrayLike

R = TypeVar("R")
Aberration: TypeAlias = Literal["auto"] | ArrayLike | None


def without_aberration(
    data: Tensor,
    aberration: Aberration,
    layout: Layout,
    options: Options,
    sensor: Mosaic | None = None,
) -> tuple[Tensor, dict[str, Tensor]]:
    """The data with its channels brought to one size, and the setting that repeats that."""
    if aberration is None or not len(data):
        return data, {}
    channels = data.shape[1] if sensor is None else len(sensor.sensitivities)
    is_plain = sensor is None or (sensor.selects and data.shape[1] == 1)
    if is_lazy(data) or data.is_complex() or data.ndim != 4 or channels < 2 or not is_plain:
        raise ValueError(
            "aberration needs a real colour picture or a mosaic of pure colours, held in memory"
        )
    confidence = checked_confidence(layout.take_map(options.confidence, "confidence"), data)
    known = data.isfinite() if confidence is None else data.isfinite() & (confidence > 0)
    if isinstance(aberration, str):
        one_of(aberration, ("auto",), "aberration (if not a number for each channel)")
        scales = torch.stack(
            [magnifications(*own, sensor) for own in zip(data, known, strict=True)]
        )
    else:
        scales = as_finite(aberration, "aberration").to(data)
        if (
            scales.shape not in ((channels,), (len(data), channels))
            or (scales - 1).abs().max() > 0.5
        ):
            raise ValueError(
                f"aberration must be {channels} magnifications near 1, such as (1.001, 1, 0.999), "
                f"not {aberration}"
            )
    parts = zip(data, known, scales.expand(len(data), -1), strict=True)
    result = torch.stack([registered(*own, sensor) for own in parts])
    result = result.clamp_min(0) if options.noise in ("poisson", "rician") else result
    return result, {"aberration": scales.detach().squeeze(0)}


def with_settings(answer: R, settings: dict[str, Tensor], options: Options) -> R:
    """A task's answer, whose `Info`, if it has one, also lists these settings."""
    if not (options.return_info and settings):
        return answer
    result, info = cast(tuple[object, Info], answer)
    return cast(R, (result, replace(info, settings=info.settings | settings)))
