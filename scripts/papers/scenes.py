"""The images that stand in for those of the two papers on irregular sampling."""

from pathlib import Path

import torch
from torch import Tensor

import torchtv


def centres(data: Path, side: int) -> Tensor:
    """Centres of three Set12 images, then of the SPOT scene, each stretched to [0, 1]."""
    paths, crops = [data / "set12" / f"{number:02}.png" for number in (1, 5, 10)], []
    for path in [*paths, data / "satellite" / "SP27GTIF.tiff"]:
        image = torchtv.io.read(path).data[:1]
        top, left = ((length - side) // 2 for length in image.shape[1:])
        crop = image[:, top : top + side, left : left + side]
        crops.append((crop - crop.min()) / (crop.max() - crop.min()))
    return torch.stack(crops)
