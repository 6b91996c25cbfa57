"""OME-XML: read for spacing and optics; edited and not rebuilt, so that nothing is dropped."""

from xml.etree import ElementTree

import numpy as np

from torchtv.io.metadata import IMMERSIONS, Optics
from torchtv.io.units import micrometres

_TYPES = {
    "bool": "bit",
    "float32": "float",
    "float64": "double",
    "complex64": "complex",
    "complex128": "double-complex",
}


def spacing(xml: str) -> tuple[float, ...] | None:
    """The first image's (z, y, x) sample distances in micrometres, if it gives any."""
    pixels = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")[0]
    sizes = [
        float(pixels.get(f"PhysicalSize{axis}", 0))
        * (micrometres(pixels.get(f"PhysicalSize{axis}Unit")) or 1.0)
        for axis in "ZYX"
    ]
    known = [size for size in sizes if size > 0]
    return tuple(size if size > 0 else known[-1] for size in sizes) if known else None


def optics(xml: str) -> Optics | None:
    """The first image's objective and wavelengths, if it states any."""
    root = ElementTree.fromstring(xml)
    image = root.findall("{*}Image")[0]
    settings = next((entry.attrib for entry in image.findall("{*}ObjectiveSettings")), {})
    lenses = [entry.attrib for entry in root.findall("{*}Instrument/{*}Objective")]
    used = [lens for lens in lenses if lens.get("ID") == settings.get("ID")] or lenses
    lens = used[0] if len(used) == 1 else {}
    medium = IMMERSIONS.get(lens.get("Immersion", "").lower().removesuffix("dipping"))

    def wavelengths(name: str) -> tuple[float | None, ...]:
        return tuple(
            _positive(channel.get(name), micrometres(channel.get(f"{name}Unit")) or 1e-3)
            for channel in image.findall("{*}Pixels/{*}Channel")
        )

    found = Optics(
        _positive(lens.get("LensNA")),
        _positive(settings.get("RefractiveIndex")) or medium,
        wavelengths("EmissionWavelength"),
        wavelengths("ExcitationWavelength"),
    )
    return found if any((found.na, found.immersion, *found.emission, *found.excitation)) else None


def _positive(text: str | None, unit: float = 1.0) -> float | None:
    """A setting that is absent, zero or mangled must not cost the image."""
    try:
        return float(text or 0) * unit if float(text or 0) > 0 else None
    except ValueError:
        return None


def rewrite(xml: str, size: tuple[int, int], dtype: np.dtype, bit_depth: int) -> bytes:
    """Describe the first image at a new size and type, stored in order in one new file."""
    root = ElementTree.fromstring(xml)
    root.attrib.pop("UUID", None)
    for other in root.findall("{*}Image")[1:]:
        root.remove(other)
    pixels = root.findall("{*}Image/{*}Pixels")[0]

    for axis, count in zip("YX", size, strict=True):
        zoom = count / int(pixels.attrib[f"Size{axis}"])
        pixels.set(f"Size{axis}", str(count))
        if zoom != 1 and (distance := pixels.get(f"PhysicalSize{axis}")):
            pixels.set(f"PhysicalSize{axis}", repr(float(distance) / zoom))
    type_name = _TYPES.get(dtype.name, dtype.name)
    if pixels.get("Type") != type_name:
        pixels.attrib.update(Type=type_name, SignificantBits=str(bit_depth))
    pixels.set("BigEndian", "false")

    # The old entries name the old file; one bare entry means all pages of this one, in order.
    for entry in pixels.findall("{*}TiffData"):
        pixels.remove(entry)
    namespace = pixels.tag.removesuffix("Pixels")
    pixels.insert(len(pixels.findall("{*}Channel")), ElementTree.Element(f"{namespace}TiffData"))

    # Readers look for unprefixed names.
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    root.set("xmlns", namespace.strip("{}"))
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root)
