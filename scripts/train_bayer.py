"""Train the learned prior's network for Bayer mosaics, on simulated scenes.

    python scripts/train_bayer.py DATA --minutes N

Only DATA/photographs is read.
"""

import argparse
from pathlib import Path

import numpy as np
import torch

import quick
from simulator.scenes import Scenes
from torchtv._base.networks import file_of
from torchtv.learned.bayer import Bayer
from training.demosaicking import DemosaickingLoss
from training.loop import train


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--minutes", type=float, default=60, help="of processor time")
    parser.add_argument("--out", type=Path, help="a folder; by default the package's")
    a = quick.parse(parser)
    if a.quick:
        a.minutes, a.out = 0.002, Path()
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    network = Bayer().to(memory_format=torch.channels_last)
    scenes = Scenes.read(a.data / "photographs", quick.either(None, 1))
    loss = DemosaickingLoss(network, scenes, np.random.default_rng(0))
    train(network, [loss], file_of(Bayer, a.out), a.minutes, rate=2.5e-3, cooling=0.8, decay=0.06)


if __name__ == "__main__":
    main()
