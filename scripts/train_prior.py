"""Train the learned prior, on simulated cases: as a denoiser, and then through its iteration too.

    python scripts/train_prior.py DATA denoising|restoring --minutes N [--resume]

docs/users/learned-prior.md has the stages of the shipped file.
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
from torchtv.learned.network import Network
from torchtv.learned.prior import Prior
from training.denoising import DenoisingLoss
from training.loop import train
from training.restoring import RestoringLoss

DECAY = 0.15
"""With less, the batches' noise makes the filters grow, and drown the stages' skips."""


def in_bfloat16(network: Network) -> None:
    """Its filters only: the solves and the losses need single precision."""
    forward = torch.autocast("cpu", torch.bfloat16)(network.forward)
    network.forward = lambda *inputs: forward(*inputs).float()  # type: ignore[method-assign]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("stage", choices=["denoising", "restoring"], nargs="?", default="restoring")
    parser.add_argument("--minutes", type=float, default=35, help="of processor time")
    parser.add_argument("--rate", type=float, default=2e-3)
    parser.add_argument("--cooling", type=float, default=0.6, help="the share in which it falls")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--bfloat16", action="store_true", help="for a processor that has it")
    parser.add_argument("--out", type=Path, help="a folder; by default the package's")
    a = quick.parse(parser)
    if a.quick:
        a.minutes, a.out = 0.002, Path()
    torch.manual_seed(a.seed)
    torch.set_flush_denormal(True)
    prior, file = Prior(), file_of(Prior, a.out)
    if a.resume:
        prior.load_state_dict(load_file(file))
    if a.bfloat16:
        in_bfloat16(prior.network)
    scenes = Scenes.read(a.data / "photographs", quick.either(None, 1))
    rng = np.random.default_rng(a.seed)
    batches = [DenoisingLoss(prior.network, scenes, rng)]
    batches += [RestoringLoss(prior, scenes, rng)] * (2 if a.stage == "restoring" else 0)
    with warnings.catch_warnings(action="ignore"):  # solves are cut short
        train(prior, batches, file, a.minutes, a.rate, a.cooling, DECAY)


if __name__ == "__main__":
    main()
