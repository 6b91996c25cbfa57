"""OME-XML: read for spacing and optics; edited and not rebuilt, so that what holds is kept."""

import re
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile

from torchtv.io.metadata import IMMERSIONS, Optics
from torchtv.io.pixels.revision import Basis, Revision
from torchtv.io.units import micrometres, positive

_TYPES = {
    "bool": "bit",
    "float32": "float",
    "float64": "double",
    "complex64": "complex",
    "complex128": "double-complex",
}
_RULES = {
    "HashSHA1": Basis.SUMMARY,
    "Image Instrument Project Dataset Folder Experiment.* Plate Screen Rights AnnotationRef "
    "StructuredAnnotations (Comment|Tag|Term|Boolean|Timestamp|List)Annotation": Basis.NOTHING,
    "ROI": Basis.GRID,
}


def own_image(xml: str, path: Path, choose: Callable[[list[str]], int]) -> str | None:
    """An XML of only one image: that chosen, by their names, of those with planes in this file.

    Each file of a set lists the images of all. Some only name a companion that does.
    """
    try:
        root = ElementTree.fromstring(xml)
        uuid = root.get("UUID")
        if (stub := root.find("{*}BinaryOnly")) is not None:
            root = ElementTree.fromstring(_companion(path, stub.get("MetadataFile", "")))
    except (ElementTree.ParseError, OSError):
        return None
    images = root.findall("{*}Image")
    if len(images) == 1 and stub is None:
        choose([images[0].get("Name", "")])  # which refuses any other
        return xml
    files = [image.findall("{*}Pixels/{*}TiffData/{*}UUID") for image in images]
    if not any(file.text == uuid for own in files for file in own):
        named = (file for own in files for file in own if file.get("FileName") == path.name)
        uuid = next((file.text for file in named), uuid)
    pairs = zip(images, files, strict=True)
    own = [image for image, its in pairs if not its or any(file.text == uuid for file in its)]
    own = [image for image in own if image.find("{*}Pixels/{*}TiffData") is not None]
    if uuid:
        root.set("UUID", uuid)
    if not own or (stub is not None and not _is_whole(own[0], path.parent)):
        return None
    chosen = own[choose([image.get("Name", "") for image in own])]
    for image in (image for image in images if image is not chosen):
        root.remove(image)
    return _text(root)


def _is_whole(image: ElementTree.Element, folder: Path) -> bool:
    files = image.findall("{*}Pixels/{*}TiffData/{*}UUID")
    return all((folder / name).exists() for name in {file.get("FileName", "") for file in files})


def _companion(path: Path, name: str) -> str | bytes:
    companion = path.with_name(Path(name).name or path.name)
    if not companion.suffix.lower().startswith(".tif"):
        return companion.read_bytes()
    with tifffile.TiffFile(companion) as file:
        return file.ome_metadata or ""


def spacing(xml: str) -> tuple[float, ...] | None:
    """The first image's (z, y, x) sample distances in micrometres; (y, x) if it gives no z."""
    pixels = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")[0]
    z, y, x = (
        positive(pixels.get(name), micrometres(pixels.get(f"{name}Unit", "µm")) or 0)
        for name in ("PhysicalSizeZ", "PhysicalSizeY", "PhysicalSizeX")
    )
    if not (width := x or y):
        return None
    return (*([z] if z else []), y or width, width)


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
            positive(channel.get(name), micrometres(channel.get(f"{name}Unit")) or 1e-3)
            for channel in image.findall("{*}Pixels/{*}Channel")
        )

    found = Optics(
        positive(lens.get("LensNA")),
        positive(settings.get("RefractiveIndex")) or medium,
        wavelengths("EmissionWavelength"),
        wavelengths("ExcitationWavelength"),
    )
    return found if any((found.na, found.immersion, *found.emission, *found.excitation)) else None


def type_name(dtype: np.dtype) -> str:
    return _TYPES.get(dtype.name, dtype.name)


def rewrite(
    xml: str, size: tuple[int, int], dtype: np.dtype, bit_depth: int, revision: Revision
) -> str:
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
    if pixels.get("Type") != type_name(dtype):
        pixels.attrib.update(Type=type_name(dtype), SignificantBits=str(bit_depth))
    pixels.set("BigEndian", "false")

    # The old entries name the old file; one bare entry means all pages of this one, in order.
    for entry in pixels.findall("{*}TiffData"):
        pixels.remove(entry)
    namespace = pixels.tag.removesuffix("Pixels")
    pixels.insert(len(pixels.findall("{*}Channel")), ElementTree.Element(f"{namespace}TiffData"))

    _sift(root, revision)
    return _text(root)


def _sift(root: ElementTree.Element, revision: Revision) -> None:
    """The instrument and the acquisition hold. Regions and annotations may be in pixels."""
    for parent in [root, *root.findall("{*}StructuredAnnotations"), *root.findall(".//{*}Plane")]:
        for element in list(parent):
            name, space = element.tag.rpartition("}")[2], element.get("Namespace", "").lower()
            is_layout = space.endswith("modulo")  # the names of further axes
            is_stale = space.endswith("pyramidresolution")
            if is_stale or not (is_layout or revision.keeps(name, _RULES)):
                parent.remove(element)
    present = {element.get("ID") for element in root.iter() if not element.tag.endswith("Ref")}
    for parent in root.iter():
        for element in list(parent):
            is_link = re.search("(ROI|Annotation|Image)Ref$", element.tag)
            if is_link and element.get("ID") not in present:
                parent.remove(element)


def _text(root: ElementTree.Element) -> str:
    """As ASCII, and with the unprefixed names that readers look for."""
    namespace = root.tag.removesuffix("OME")
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    root.set("xmlns", namespace.strip("{}"))
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root).decode()
