"""Train the networks that ship in unrolled/weights.

    python scripts/train_shipped.py DATA [NAME ...] [--runs FOLDER] [--output FOLDER]

DATA holds the folders train400 and cbsd68. A run that is interrupted goes on from its checkpoint.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import torch

import unrolled
from unrolled.degradations import Blurred, Mosaicked, Noisy, Scattered
from unrolled.shipped import FOLDER
from unrolled.training.examples import Degradation, seeded


@dataclass(frozen=True)
class Recipe:
    degradation: Degradation
    steps: int
    patch: int = 48
    batch_size: int = 8
    filter_rate: float = 0.004
    parent: str | None = None
    """The net whose filters this one starts from, as far as their shapes agree."""


RECIPES = {
    "denoise-grey": Recipe(Noisy(), 13000),
    "demosaic-colour": Recipe(Mosaicked(), 12000),
    "deblur-grey": Recipe(Blurred(), 3500, 76, 4, 0.002, "denoise-grey"),
    "denoise-colour": Recipe(Noisy(), 4500, filter_rate=0.003, parent="denoise-grey"),
    "resample-grey": Recipe(Scattered(), 2500, 64, 4, 0.002, "deblur-grey"),
}


def run(name: str, data: Path, runs: Path, output: Path) -> None:
    recipe, (task, kind) = RECIPES[name], name.split("-")
    if kind == "grey":
        images, held_out = unrolled.read_folder(data / "train400"), 8
        transform = unrolled.patches(recipe.patch, shrink=(0.7, 1.3))
    else:
        images, held_out = unrolled.read_folder(data / "cbsd68", 3), 2
        transform = unrolled.patches(recipe.patch, shrink=(1.0, 2.0), vivid=0.3)
    with seeded(0):
        net = unrolled.untrained(task, len(images[0]))
    if recipe.parent:
        inherit(net, unrolled.load(output / f"{recipe.parent}.safetensors"))
    history = unrolled.train(
        net,
        unrolled.Examples(images[:-held_out], transform, recipe.degradation),
        steps=recipe.steps,
        batch_size=recipe.batch_size,
        filter_rate=recipe.filter_rate,
        validation=unrolled.Examples(images[-held_out:], transform, recipe.degradation, seed=1),
        checkpoint=runs / f"{name}.checkpoint",
        every=500,
        bfloat16=True,
        progress=True,
    )
    unrolled.save(net.half(), output / f"{name}.safetensors")
    print(f"{name}: {history.seconds / 60:.1f} CPU minutes, {history.validation[-1][1]:.2f} dB")


def inherit(net: unrolled.Learned, parent: unrolled.Learned) -> None:
    (heir,), (ancestor,) = net.priors.values(), parent.priors.values()
    own = heir.stages.state_dict()
    alike = {key: t for key, t in ancestor.stages.state_dict().items() if t.shape == own[key].shape}
    heir.stages.load_state_dict(own | alike)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", default=list(RECIPES), metavar="name")
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="folder for checkpoints")
    parser.add_argument("--output", type=Path, default=FOLDER, help="folder for weights")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    for name in arguments.names:
        run(name, arguments.data, arguments.runs, arguments.output)
