"""Unrolled networks and tuning by backpropagation."""

from typing import TYPE_CHECKING

from torchtv._lazy import lazy_exports

if TYPE_CHECKING:
    from unrolled import degradations
    from unrolled.augment import patches
    from unrolled.examples import Example, Examples, read_folder
    from unrolled.history import History
    from unrolled.learned import Learned, untrained
    from unrolled.network import Unrolled
    from unrolled.saving import load, load_parameters, save, save_parameters
    from unrolled.shipped import pretrained
    from unrolled.training import train
    from unrolled.tuning import tune

__all__ = [
    "Example",
    "Examples",
    "History",
    "Learned",
    "Unrolled",
    "degradations",
    "load",
    "load_parameters",
    "patches",
    "pretrained",
    "read_folder",
    "save",
    "save_parameters",
    "train",
    "tune",
    "untrained",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "Example": "examples",
        "Examples": "examples",
        "History": "history",
        "Learned": "learned",
        "Unrolled": "network",
        "degradations": "",
        "load": "saving",
        "load_parameters": "saving",
        "patches": "augment",
        "pretrained": "shipped",
        "read_folder": "examples",
        "save": "saving",
        "save_parameters": "saving",
        "train": "training",
        "tune": "tuning",
        "untrained": "learned",
    },
)
