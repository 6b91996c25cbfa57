"""Train the networks that choose the automatic settings, on simulated cases.

    python scripts/train_automatic.py DATA predictor --minutes 30
    python scripts/train_automatic.py DATA judge --minutes 10

Only DATA/photographs is read. The file is written every 40 seconds; --resume goes on from it.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file

import quick
from simulator.scenes import Scenes
from torchtv._base.networks import file_of
from torchtv.weights.auto import networks
from torchtv.weights.auto.judge import Judge
from torchtv.weights.auto.predictor import Predictor
from training.judging import JudgeLoss, ladders
from training.loop import save, train
from training.predicting import PredictorLoss, rough_gradients


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("network", choices=["predictor", "judge"], nargs="?", default="predictor")
    parser.add_argument("--minutes", type=float, default=30, help="of processor time")
    parser.add_argument("--solving", type=float, default=6, help="minutes for the judge's ladders")
    parser.add_argument("--ladders", type=Path, help="a folder that keeps them for later runs")
    parser.add_argument("--rate", type=float, default=4e-3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--average", type=Path, help="end at the mean with this earlier file")
    parser.add_argument("--out", type=Path, default=networks.FOLDER, help="a folder")
    a = quick.parse(parser)
    if a.quick:
        a.minutes, a.solving, a.out = 0.002, 0.002, Path()
    torch.manual_seed(a.seed)
    torch.set_flush_denormal(True)
    network = Predictor() if a.network == "predictor" else Judge()
    file = file_of(type(network), a.out)
    if a.resume:
        network.load_state_dict(load_file(file))
    scenes, rng = (
        Scenes.read(a.data / "photographs", quick.either(None, 1)),
        np.random.default_rng(a.seed),
    )
    if isinstance(network, Predictor):
        loss = PredictorLoss(network, scenes, rng)
    else:
        loss = JudgeLoss(network, ladders(scenes, rng, a.solving, a.ladders), rng)
    with warnings.catch_warnings(action="ignore"), rough_gradients():  # solves are cut short
        train(network, [loss], file, a.minutes, a.rate)
    if a.average:  # the two err on different cases, and their mean on fewer
        earlier = load_file(a.average)
        network.load_state_dict({k: (v + earlier[k]) / 2 for k, v in network.state_dict().items()})
        save(network, file)


if __name__ == "__main__":
    main()
