"""A 4-D scan as one volume of many bands."""

from collections.abc import Mapping
from dataclasses import replace

from torchtv.io.image import Image
from torchtv.models.bands import MANY, Bands

_OF_THE_BATCH = ("mu", "bounds", "radius", "confidence", "init")


def as_bands(image: Image, keywords: Mapping[str, object]) -> Image | None:
    """The scan with its volumes as channels, if the caller's keywords leave that open."""
    metadata, regularizer, weight = (
        image.metadata,
        keywords.get("regularizer"),
        keywords.get("weight"),
    )
    count = metadata.size("T")
    if metadata.format not in ("nifti", "dicom") or count < MANY or len(image.data) > 1:
        return None
    is_open = weight is None or (isinstance(weight, str) and weight == "auto")
    is_open = (
        is_open
        and regularizer in (None, "learned")
        and keywords.get("noise", "gaussian") == "gaussian"
    )
    is_open = is_open and all(keywords.get(name) is None for name in _OF_THE_BATCH)
    if not (is_open or isinstance(regularizer, Bands)) or not metadata.axes.startswith("T"):
        return None
    shape = (count, *([-1] if image.data.shape[1] > count else []), *image.data.shape[2:])
    return replace(
        image,
        data=image.data.reshape(shape),
        missing=None if image.missing is None else image.missing.reshape(shape),
        metadata=replace(metadata, axes=metadata.axes.replace("T", "S")),
    )
