"""Unrolled networks and tuning by backpropagation."""

from typing import TYPE_CHECKING

from torchtv._lazy import lazy_exports

if TYPE_CHECKING:
    from unrolled import degradations as degradations
    from unrolled.augment import patches as patches
    from unrolled.examples import Example as Example
    from unrolled.examples import Examples as Examples
    from unrolled.examples import read_folder as read_folder
    from unrolled.history import History as History
    from unrolled.learned import Learned as Learned
    from unrolled.learned import untrained as untrained
    from unrolled.network import Unrolled as Unrolled
    from unrolled.saving import load as load
    from unrolled.saving import load_parameters as load_parameters
    from unrolled.saving import save as save
    from unrolled.saving import save_parameters as save_parameters
    from unrolled.shipped import pretrained as pretrained
    from unrolled.training import train as train
    from unrolled.tuning import tune as tune

_EXPORTS = {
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
}
__all__ = list(_EXPORTS)
__getattr__, __dir__ = lazy_exports(__name__, _EXPORTS)
