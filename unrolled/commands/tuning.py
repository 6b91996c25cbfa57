"""`torchtv tune`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

import torchtv
from torchtv import io
from torchtv.cli.plugin import Stack, find_inputs, load_psf
from unrolled.saving import save_parameters
from unrolled.tuning.search import tune


def tune_files(
    task: str,
    inputs: Sequence[str],
    target: str | None,
    output: Path,
    starts: dict[str, float],
    *,
    sigma: float | None,
    psf: str | None,
    pattern: str | None,
) -> None:
    if not (sources := find_inputs(inputs)):
        raise FileNotFoundError(f"found no input in {', '.join(inputs)}")
    images = [io.read(source) for source in sources]
    keywords: dict[str, Any] = {"channel_axis": 1, **starts}
    if psf is not None:
        keywords["psf"] = load_psf(psf)
    if pattern is not None:
        keywords["pattern"] = pattern
    if sigma is not None:
        scales = {image.metadata.full_scale for image in images}
        if len(scales) > 1:
            raise ValueError("--sigma is in the files' levels, so they need one bit depth")
        keywords["sigma"] = sigma / scales.pop()
    answers = [_batch(io.read(path)) for path in _partners(sources, target)] if target else None
    best = tune(getattr(torchtv, task), list(map(_batch, images)), target=answers, **keywords)
    save_parameters(best, output, task=task)
    print(f"{output}: " + ", ".join(f"{name} {float(value):.4g}" for name, value in best.items()))


def _batch(image: io.Image) -> Tensor:
    return Stack(image).split(image.data)


def _partners(sources: list[Path], target: str) -> list[Path]:
    """Each source's target: the one file given, or else the one of the same stem."""
    found = find_inputs([target])
    if len(sources) == len(found) == 1:
        return found
    matches = [[path for path in found if path.stem == source.stem] for source in sources]
    for source, own in zip(sources, matches, strict=True):
        if len(own) != 1:
            raise ValueError(f"{target} must hold one image named like {source}, not {len(own)}")
    return [path for (path,) in matches]
