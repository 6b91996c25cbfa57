"""Train the critic of blind deblurring, on the candidates that it finds for simulated shots.

    python scripts/train_blind.py DATA --examples FOLDER

Only DATA/photographs is read.
"""

import argparse
from pathlib import Path

import torch

import quick
from simulator.scenes import Scenes
from torchtv._base.networks import file_of
from torchtv.blind.critic import Critic
from training.appraising import CriticLoss, examples, with_turns
from training.loop import train


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--searching", type=float, default=10, help="minutes for new examples")
    parser.add_argument("--examples", type=Path, help="a folder that keeps them for later runs")
    parser.add_argument("--minutes", type=float, default=0.35, help="of training")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a folder; by default the package's own")
    a = quick.parse(parser)
    if a.quick:
        a.minutes, a.searching, a.out = 0.002, 0, Path()
    torch.manual_seed(a.seed)
    torch.set_flush_denormal(True)
    scenes = Scenes.read(a.data / "photographs", quick.either(None, 1))
    critic = Critic()
    loss = CriticLoss(critic, with_turns(examples(scenes, a.seed, a.searching, a.examples)))
    train(critic, [loss], file_of(Critic, a.out), a.minutes, rate=4e-3, decay=0.3)


if __name__ == "__main__":
    main()
