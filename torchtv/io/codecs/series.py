"""Choosing among the images of a file that holds several."""

from collections.abc import Sequence
from pathlib import Path

from torchtv.io.errors import leave_out

_MOST_LISTED = 12


def choose(path: Path, names: Sequence[str], wanted: int | str | None, default: int = 0) -> int:
    """The index of the image with this name or number. Images may have the name ""."""
    if not names:
        raise ValueError("the file holds no image")
    labels = [f"{index} ({name})" if name else str(index) for index, name in enumerate(names)]
    listed = ", ".join(labels[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)
    if wanted is None:
        if len(names) > 1:
            leave_out(
                f"{path} holds {len(names)} images: {listed}. Only {labels[default]} is read; "
                "choose with --series, or series= in Python"
            )
        return default
    if str(wanted).isdecimal() and int(wanted) < len(names):
        return int(wanted)
    if wanted not in names:
        raise ValueError(f"no image is called {wanted}; the images are {listed}")
    return names.index(wanted)
