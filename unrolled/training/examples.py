"""Training pairs, made on the fly from clean images."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchtv.io import IMAGE_SUFFIXES, read
from torchtv.typing import PathLike


class Example(NamedTuple):
    """A task's inputs, the noise's standard deviation, the right answer and any keywords."""

    inputs: tuple[object, ...]
    sigma: Tensor
    target: Tensor
    keywords: Mapping[str, object] = {}


Degradation = Callable[[Tensor, torch.Generator], Example]
"""Makes an example from a clean `(C, H, W)` image. It draws from torch's global generator, which
is seeded for each example; the one it is given repeats for every example of a batch."""


class Examples(Dataset[Example]):
    """An endless supply of examples, each a function of the seed, its batch and its place in it.

    Args:
        images: Clean `(C, H, W)` tensors, such as those of `read_folder`.
        transform: Cuts a random patch of a fixed size: `patches(48)`, or any from torchvision.
        degradation: Such as `Noisy()`.
        seed: Of every random choice.
    """

    def __init__(
        self,
        images: Sequence[Tensor],
        transform: Callable[[Tensor], Tensor],
        degradation: Degradation,
        seed: int = 0,
    ) -> None:
        if len(images) == 0:
            raise ValueError("images is empty: give at least one")
        self.images, self.transform, self.degradation = images, transform, degradation
        self.seed = seed

    def __getitem__(self, key: tuple[int, int]) -> Example:
        batch, place = key
        shared = torch.Generator().manual_seed(_mix(self.seed, batch, 0))
        with seeded(_mix(self.seed, batch, place + 1)):
            image = self.images[int(torch.randint(len(self.images), ()))]
            return self.degradation(self.transform(image), shared)

    def fingerprint(self) -> str:
        """A summary that tells a resumed run whether it has the same examples."""
        first = self[0, 0]
        return (
            f"{len(self.images)} images, seed {self.seed}, first sigma {first.sigma:.4g}, "
            f"first patch {tuple(first.target.shape)} of mean {first.target.mean():.4g}"
        )


def collate(examples: Sequence[Example]) -> Example:
    """Stack the tensors of a batch; its other inputs, such as a pattern, are the same for all."""

    def stacked(column: Sequence[Any]) -> Any:
        return torch.stack(list(column)) if isinstance(column[0], Tensor) else column[0]

    inputs, sigmas, targets, keywords = zip(*examples, strict=True)
    return Example(
        tuple(map(stacked, zip(*inputs, strict=True))),
        stacked(sigmas),
        stacked(targets),
        {name: stacked([own[name] for own in keywords]) for name in keywords[0]},
    )


def read_folder(folder: PathLike, channels: int = 1) -> list[Tensor]:
    """Read every image in and below a folder into memory, in the order of their names.

    With `channels=1`, each channel of a colour image is averaged into one.

    Raises:
        ValueError: There is no image, or one is a volume or has too few or too many channels.
    """
    found = sorted(Path(folder).rglob("*"))
    paths = [p for p in found if p.name.lower().endswith(IMAGE_SUFFIXES) and p.name[0] != "."]
    if not paths:
        raise ValueError(f"{folder} holds no images: give a folder of PNG, JPEG or TIFF files")
    return [_with_channels(read(path).data.float(), channels, path) for path in paths]


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's global CPU generator for a block, then put its state back."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def _with_channels(image: Tensor, channels: int, path: Path) -> Tensor:
    if image.ndim != 3 or channels not in (1, len(image)):
        raise ValueError(
            f"{path} has shape {tuple(image.shape)}, not ({channels}, H, W): "
            "move it out of the folder"
        )
    return image.mean(0, keepdim=True) if channels == 1 else image


def _mix(*numbers: int) -> int:
    return int(np.random.SeedSequence(numbers).generate_state(1)[0])
