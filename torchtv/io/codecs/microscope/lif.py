"""Leica LIF, through liffile."""

import math
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from torchtv.io.codecs.microscope.acquisition import AXES, Acquisition, Channel, as_pixels, check
from torchtv.io.codecs.series import choose
from torchtv.io.extras import require
from torchtv.io.formats import opening
from torchtv.io.limits import Limits
from torchtv.io.metadata import Pixels

_SPECTRAL = "CλΛ"  # detectors, and sweeps of emission and excitation: all of them are channels
_FACTORS = {"X": 1e6, "Y": 1e6, "Z": 1e6, "T": 1.0}  # from metres and seconds


def decode(path: Path, limits: Limits, series: int | str | None = None) -> Pixels:
    """Each series is an image of its own, and so is each tile of a mosaic and each repeat."""
    liffile = require("liffile", "microscope")
    with opening("lif"):
        file = liffile.LifFile(path)
    with file:
        stacks = [image for image in file.images if not image.is_flim and "X" in image.sizes]
        repeats = [[n for a, n in s.sizes.items() if a not in AXES + _SPECTRAL] for s in stacks]
        limits.check_pages(sum(map(math.prod, repeats)))
        images = [(s, i) for s, n in zip(stacks, repeats, strict=True) for i in np.ndindex(*n)]
        image, repeat = images[choose(path, [stack.path for stack, _ in images], series)]
        kept = {axis: size for axis, size in image.sizes.items() if axis in AXES + _SPECTRAL}
        spectral = [axis for axis in kept if axis in _SPECTRAL]
        sizes = {axis: size for axis, size in kept.items() if axis not in spectral}
        check(sizes | {"C": math.prod(kept[axis] for axis in spectral)}, limits)
        order = [*(axis for axis in image.dims if axis not in kept), *spectral, *sizes]
        stored = image.asarray(out=None if repeat == () else "memmap")
        stored = np.array(stored.transpose([image.dims.index(axis) for axis in order])[repeat])
        steps = {
            axis: abs(float(places[1] - places[0])) * _FACTORS[axis]
            for axis, places in image.coords.items()
            if axis in _FACTORS
        }
        settings = image.xml_element
    axes = "C" + "".join(sizes)
    if "Y" not in axes and "Z" in axes:  # a vertical section is a picture whose rows are depths
        axes, steps = axes.replace("Z", "Y"), {k.replace("Z", "Y"): v for k, v in steps.items()}
    return as_pixels(
        "lif", stored.reshape(-1, *sizes.values()), axes, _acquisition(settings, steps)
    )


def _acquisition(image: Element, steps: dict[str, float]) -> Acquisition:
    """Leica states no dye's wavelength. The middle of its detector's band stands for it."""
    if (settings := image.find(".//*[@NumericalAperture]")) is None:
        return Acquisition(steps)
    active = {d.get("Channel") for d in settings.iterfind(".//Detector[@IsActive='1']")}
    bands = [band.attrib for band in settings.iter("MultiBand") if band.get("Channel") in active]
    channels = [
        Channel(band.get("DyeName"), (float(band["LeftWorld"]) + float(band["RightWorld"])) / 2)
        for band in bands
        if image.find(".//LDM_Block_Sequential_List/*") is None  # whose detectors change by turns
    ]
    lens = settings.attrib
    return Acquisition(steps, lens["NumericalAperture"], lens.get("RefractionIndex"), channels)
