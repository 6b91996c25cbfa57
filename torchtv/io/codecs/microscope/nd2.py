"""Nikon ND2, through the nd2 library."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchtv.io.codecs.microscope.acquisition import AXES, Acquisition, Channel, as_pixels, check
from torchtv.io.codecs.series import choose
from torchtv.io.extras import require
from torchtv.io.formats import opening
from torchtv.io.limits import Limits
from torchtv.io.metadata import Pixels

if TYPE_CHECKING:
    from nd2 import ND2File


def decode(path: Path, limits: Limits, series: int | str | None = None) -> Pixels:
    """Each position of the stage is an image of its own."""
    nd2 = require("nd2", "microscope")
    with ExitStack() as stack:
        with opening("nd2"):
            file = stack.enter_context(nd2.ND2File(path))
            sizes = dict(file.sizes)
        position = choose(path, [""] * sizes.pop("P", 1), series)
        if unknown := sizes.keys() - set(AXES):
            raise ValueError(f"its loop {min(unknown)} is not read; export it as OME-TIFF")
        check(sizes, limits)
        # A copy, since the library's array may be a view of the open file.
        stored = np.array(file.asarray(position)).reshape(*sizes.values())
        stored = stored[..., ::-1] if file.is_rgb else stored  # Nikon stores blue first
        return as_pixels("nd2", stored, "".join(sizes), _acquisition(file))


def _acquisition(file: "ND2File") -> Acquisition:
    if file.is_legacy or not (channels := file.metadata.channels):
        return Acquisition({})
    volume, microscope = channels[0].volume, channels[0].microscope
    calibration = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
    steps = {axis: step for axis, step, is_known in calibration if is_known}
    for loop in file.experiment:
        if loop.type == "TimeLoop":
            steps["T"] = (loop.parameters.periodDiff.avg or loop.parameters.periodMs) / 1000
    dyes = [entry.channel for entry in channels]
    return Acquisition(
        steps,
        microscope.objectiveNumericalAperture,
        microscope.immersionRefractiveIndex,
        [Channel(dye.name, dye.emissionLambdaNm, dye.excitationLambdaNm) for dye in dyes],
    )
