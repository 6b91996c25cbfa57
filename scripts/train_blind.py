"""Train blind deblurring's eye and critic, on the candidates that it finds for simulated shots.

    python scripts/train_blind.py DATA --examples FOLDER

Only DATA/photographs is read.
"""

import argparse
from pathlib import Path

import numpy as np
import torch

import quick
from simulator.scenes import Scenes
from torchtv._base.networks import file_of
from torchtv.blind.critic import Critic, Witness
from torchtv.blind.trial import Eye
from training.appraising import CriticLoss
from training.candidates import examples, with_turns
from training.loop import train
from training.seeing import EyeLoss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--searching", type=float, default=45, help="minutes for new examples")
    parser.add_argument("--examples", type=Path, help="a folder that keeps them for later runs")
    parser.add_argument("--looking", type=float, default=12, help="minutes to train the eye")
    parser.add_argument("--minutes", type=float, default=0.3, help="to train the critic")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a folder; by default the package's own")
    a = quick.parse(parser)
    if a.quick:
        a.minutes, a.looking, a.searching, a.out = 0.002, 0.002, 0, Path()
    torch.manual_seed(a.seed)
    torch.set_flush_denormal(True)
    scenes = Scenes.read(a.data / "photographs", quick.either(None, 1))
    taught, eye = with_turns(examples(scenes, a.seed, a.searching, a.examples)), Eye()
    # The critic should also meet the eye's errors on shots that are new to it.
    seeing = EyeLoss(eye, taught[len(taught) // 5 :], np.random.default_rng(a.seed))
    train(eye, [seeing], file_of(Eye, a.out), a.looking, rate=3e-3, cooling=0.7, decay=0.05)
    with torch.no_grad():
        evidence = [Witness(own.view(), (0.5, 0.5), eye).evidence(own.found) for own in taught]
    loss = CriticLoss(critic := Critic(), taught, evidence)
    train(critic, [loss], file_of(Critic, a.out), a.minutes, rate=4e-3, decay=0.3)


if __name__ == "__main__":
    main()
