"""Training pairs, made on the fly from images."""

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchtv.io import IMAGE_SUFFIXES, read
from torchtv.typing import PathLike

T = TypeVar("T")
Transform = Callable[[Tensor], Tensor]


class Example(NamedTuple):
    """A task's inputs, the noise's standard deviation, the right answer and any keywords."""

    inputs: tuple[object, ...]
    sigma: Tensor
    target: Tensor
    keywords: Mapping[str, object] = {}


Degradation = Callable[[Tensor, torch.Generator], Example]
"""Makes an example from a clean `(C, H, W)` image. It draws from torch's global generator, which
is seeded for each example; the one it is given repeats for every example of a batch."""


class Pair(NamedTuple):
    """What a loss compares, and its weight in the whole."""

    result: Tensor
    target: Tensor
    weight: float = 1.0


class Source(Dataset[Example]):
    """An endless supply of examples, each a function of the seed, its batch and its place in it."""

    seed: int
    has_truth = True
    """If not, a net can fit the noise of its targets, and training must be stopped before."""

    def __getitem__(self, key: tuple[int, int]) -> Example:
        batch, place = key
        shared = torch.Generator().manual_seed(_mix(self.seed, batch, 0))
        with seeded(_mix(self.seed, batch, place + 1)):
            return self._draw(shared)

    def _draw(self, shared: torch.Generator) -> Example:
        raise NotImplementedError

    def fingerprint(self) -> str:
        """A summary that tells a resumed run whether it has the same examples."""
        raise NotImplementedError

    def pairs(self, predict: Callable[[Example], Tensor], batch: Example) -> list[Pair]:
        """What to compare for a batch. Validation scores the first pair."""
        return [Pair(predict(batch), batch.target)]

    def with_held_out(self) -> tuple[Self, Self | None]:
        """The examples to train on, and those to validate on if the caller gave none."""
        return self, None


class NoisyImage(Protocol):
    """An image whose noise has been measured."""

    def example(self, transform: Transform) -> Example: ...
    def parted(self) -> "tuple[NoisyImage, NoisyImage] | None":
        """Most of it and a strip, if it is large enough."""


@runtime_checkable
class NoisyDegradation(Protocol):
    """Makes examples with no clean image. It sees whole images, since a patch is too few pixels."""

    def measure(self, images: Sequence[Tensor], transform: Transform) -> Sequence[NoisyImage]: ...


class Examples(Source):
    """An endless supply of examples, each a function of the seed, its batch and its place in it.

    Args:
        images: `(C, H, W)` tensors, such as those of `read_folder`, or `(C, D, H, W)` volumes.
            They are clean, unless the degradation is `SelfSupervised`.
        transform: Cuts a random patch of a fixed size: `patches(48)`, or any from torchvision.
        degradation: Such as `Noisy()`.
        seed: Of every random choice.
    """

    def __init__(
        self,
        images: Sequence[Tensor],
        transform: Transform,
        degradation: Degradation | NoisyDegradation,
        seed: int = 0,
    ) -> None:
        if len(images) == 0:
            raise ValueError("images is empty: give at least one")
        self.images, self.transform, self.degradation = images, transform, degradation
        self.seed, self._noisy = seed, list[NoisyImage]()
        if isinstance(degradation, NoisyDegradation):
            with seeded(seed):
                self._noisy = list(degradation.measure(images, transform))
            self.has_truth = False

    def _draw(self, shared: torch.Generator) -> Example:
        if not callable(self.degradation):
            return any_of(self._noisy).example(self.transform)
        return self.degradation(self.transform(any_of(self.images)), shared)

    def fingerprint(self) -> str:
        first = self[0, 0]
        return (
            f"{len(self.images)} images, seed {self.seed}, first sigma {first.sigma:.4g}, "
            f"first patch {tuple(first.target.shape)} of mean {first.target.mean():.4g}"
        )

    def with_held_out(self) -> tuple[Self, Self | None]:
        """With no truth: a strip of each image, or of small ones every tenth."""
        if self.has_truth:
            return self, None
        parts = [parted for image in self._noisy if (parted := image.parted())]
        training, validation = copy.copy(self), copy.copy(self)
        if len(parts) == len(self._noisy):
            training._noisy, validation._noisy = map(list, zip(*parts, strict=True))
        elif len(self._noisy) > 1:
            training._noisy, validation._noisy = less_a_tenth(self._noisy)
        else:
            return self, None
        return training, validation


def any_of(items: Sequence[T]) -> T:
    return items[int(torch.randint(len(items), ()))]


def less_a_tenth(items: Sequence[T]) -> tuple[list[T], list[T]]:
    """Most of the items; and the last, with every tenth before it."""
    held = range(len(items) - 1, -1, -10)
    return [x for at, x in enumerate(items) if at not in held], [items[at] for at in held]


def stacks(examples: Sequence[Example]) -> list[Example]:
    """A batch as few stacks as it allows: examples stack if they share shapes and operators."""

    def kind(value: object) -> Hashable:
        if isinstance(value, Tensor):
            return value.shape, value.is_complex()
        return id(value) if hasattr(value, "adjoint") or hasattr(value, "A_adjoint") else None

    alike: dict[Hashable, list[Example]] = {}
    for example in examples:
        parts = *example.inputs, example.target, *example.keywords.values()
        alike.setdefault(tuple(map(kind, parts)), []).append(example)
    return [collate(own) for own in alike.values()]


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
