"""What a microscope's file says of a stack, as `Metadata` and as the OME-XML of its result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from torchtv.io.codecs.tiff import ome
from torchtv.io.limits import Limits
from torchtv.io.metadata import Metadata, Pixels
from torchtv.io.pixels.axes import channels_first, squeezed
from torchtv.io.units import Number, positive

AXES = "TCZYXS"

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"


@dataclass(frozen=True)
class Channel:
    """A dye, with its wavelengths in nanometres."""

    name: str | None = None
    emission: Number = None
    excitation: Number = None


@dataclass(frozen=True)
class Acquisition:
    """Steps along X, Y and Z are in micrometres, and along T in seconds."""

    steps: Mapping[str, Number]
    na: Number = None
    immersion: Number = None
    channels: Sequence[Channel] = ()


def check(sizes: Mapping[str, int], limits: Limits) -> None:
    channels = sizes.get("C", 1) * sizes.get("S", 1)
    limits.check_shape(*(sizes.get(axis, 1) for axis in "TZYX"), channels=channels)


def as_pixels(format: str, stored: np.ndarray, axes: str, acquisition: Acquisition) -> Pixels:
    """An array with some of `AXES`, in any order."""
    whole = axes + "".join(axis for axis in AXES if axis not in axes)
    stored = stored.reshape(stored.shape + (1,) * (len(whole) - len(axes)))
    stored = stored.transpose([whole.index(axis) for axis in AXES])
    sizes: dict[str, int] = dict(zip(AXES, stored.shape, strict=True))
    xml = _xml(sizes, stored.dtype, acquisition)
    axes, shape = squeezed(AXES, stored.shape)
    steps = [positive(acquisition.steps.get(axis)) for axis in "ZYX" if axis in axes]
    spacing = tuple(filter(None, steps)) if all(steps[-2:]) else None
    metadata = Metadata(
        format,
        stored.dtype,
        8 * stored.itemsize,
        axes,
        shape,
        spacing=spacing,
        unit="µm" if spacing else None,
        optics=ome.optics(xml),
        native={"ome": xml},
    )
    return Pixels(channels_first(stored.reshape(shape), axes), None, metadata)


def _xml(sizes: Mapping[str, int], dtype: np.dtype, acquisition: Acquisition) -> str:
    def stated(**numbers: Number) -> dict[str, str]:
        return {name: repr(positive(v)) for name, v in numbers.items() if positive(v)}

    root = Element("OME", xmlns=_SCHEMA)
    instrument = SubElement(root, "Instrument", ID="Instrument:0")
    SubElement(instrument, "Objective", stated(LensNA=acquisition.na), ID="Objective:0")
    image = SubElement(root, "Image", ID="Image:0")
    SubElement(image, "InstrumentRef", ID="Instrument:0")
    medium = stated(RefractiveIndex=acquisition.immersion)
    SubElement(image, "ObjectiveSettings", medium, ID="Objective:0")

    steps = {axis: step for axis, step in acquisition.steps.items() if sizes[axis] > 1}
    layout = {f"Size{axis}": str(sizes[axis]) for axis in "XYZT"}
    layout |= stated(TimeIncrement=steps.get("T"))
    layout |= stated(**{f"PhysicalSize{axis}": steps.get(axis) for axis in "XYZ"})
    layout |= {"SizeC": str(sizes["C"] * sizes["S"]), "Type": ome.type_name(dtype)}
    layout |= {"Interleaved": "true"} if sizes["S"] > 1 else {}
    pixels = SubElement(image, "Pixels", layout, ID="Pixels:0", DimensionOrder="XYZCT")
    are_known = len(acquisition.channels) == sizes["C"]
    for index, dye in enumerate(acquisition.channels if are_known else [Channel()] * sizes["C"]):
        facts = stated(EmissionWavelength=dye.emission, ExcitationWavelength=dye.excitation)
        facts |= {"Name": dye.name} if dye.name else {}
        SubElement(
            pixels, "Channel", facts, ID=f"Channel:0:{index}", SamplesPerPixel=str(sizes["S"])
        )
    return tostring(root, "unicode")
