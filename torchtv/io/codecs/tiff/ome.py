"""OME-XML: read for its spacing, and edited rather than rebuilt so that nothing is dropped."""

from xml.etree import ElementTree

import numpy as np

_MICROMETRES = {"m": 1e6, "cm": 1e4, "mm": 1e3, "nm": 1e-3, "Å": 1e-4, "pm": 1e-6}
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
        * _MICROMETRES.get(pixels.get(f"PhysicalSize{axis}Unit", "µm"), 1.0)
        for axis in "ZYX"
    ]
    known = [size for size in sizes if size > 0]
    return tuple(size if size > 0 else known[-1] for size in sizes) if known else None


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
