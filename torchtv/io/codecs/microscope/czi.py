"""Zeiss CZI, through Zeiss's pylibCZIrw, which joins a mosaic's tiles."""

import itertools
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from torchtv.io.codecs.microscope.acquisition import AXES, Acquisition, Channel, as_pixels, check
from torchtv.io.codecs.series import choose
from torchtv.io.extras import require
from torchtv.io.formats import opening
from torchtv.io.limits import Limits
from torchtv.io.metadata import Pixels
from torchtv.io.units import positive


def decode(path: Path, limits: Limits, series: int | str | None = None) -> Pixels:
    """Each scene is an image of its own, and so is each view, rotation, illumination and phase."""
    czi = require("pylibCZIrw.czi", "microscope")
    with opening("czi"):
        file = czi.CziReader(str(path))
    with closing(file):
        spans = {axis: range(*ends) for axis, ends in file.total_bounding_box_no_pyramid.items()}
        scenes = file.scenes_bounding_rectangle_no_pyramid
        scenes = scenes or {None: file.total_bounding_rectangle_no_pyramid}
        others = [axis for axis in spans if axis not in AXES]
        limits.check_shape(len(scenes), *(len(spans[axis]) for axis in others))
        images = list(itertools.product(scenes, *(spans[axis] for axis in others)))
        scene, *indices = images[choose(path, [""] * len(images), series)]
        kinds = {file.get_channel_pixel_type(channel) for channel in spans["C"]}
        if len({kind[:3] for kind in kinds}) > 1:
            raise ValueError("it mixes grey and colour channels; export them apart")
        area, is_colour = scenes[scene], min(kinds).startswith("Bgr")
        sizes = {axis: len(spans[axis]) for axis in "TCZ"}
        sizes |= {"Y": area.h, "X": area.w, "S": 3 if is_colour else 1}
        check(sizes, limits)
        fixed = dict(zip(others, indices, strict=True))
        planes = [
            file.read(area, fixed | {"T": t, "C": c, "Z": z}, scene)[..., ::-1]
            for t, c, z in itertools.product(*(spans[axis] for axis in "TCZ"))
        ]
        acquisition = _acquisition(ElementTree.fromstring(file.raw_metadata))
    return as_pixels("czi", np.stack(planes).reshape(*sizes.values()), AXES, acquisition)


def _acquisition(root: ElementTree.Element) -> Acquisition:
    image, lens = "*/Information/Image", "*/Information/Instrument/Objectives/Objective"
    if (used := root.find(f"{image}/ObjectiveSettings/ObjectiveRef")) is not None:
        lens += f"[@Id='{used.get('Id')}']"
    steps = {
        axis: positive(root.findtext(f"*/Scaling/Items/Distance[@Id='{axis}']/Value"), 1e6)
        for axis in "XYZ"
    }
    steps["T"] = positive(root.findtext(f"{image}/Dimensions/T/Positions/Interval/Increment"))
    channels = [
        Channel(c.get("Name"), c.findtext("EmissionWavelength"), c.findtext("ExcitationWavelength"))
        for c in root.findall(f"{image}/Dimensions/Channels/Channel")
    ]
    immersion = root.findtext(f"{lens}/ImmersionRefractiveIndex")
    immersion = immersion or root.findtext(f"{image}/ObjectiveSettings/RefractiveIndex")
    return Acquisition(steps, root.findtext(f"{lens}/LensNA"), immersion, channels)
