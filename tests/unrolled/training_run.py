"""A small run for other processes: FOLDER BATCH_SIZE [STEP AT WHICH TO BE KILLED]."""

import os
import signal
import sys
from pathlib import Path

import torch

import unrolled
from unrolled.degradations import Noisy
from unrolled.training.examples import seeded


def run(folder, batch_size, fatal_step=None, **options):
    with seeded(0):
        net = unrolled.untrained("denoise", width=6, steps=2)
        images = list(torch.rand(3, 1, 5, 5).repeat_interleave(4, -1).repeat_interleave(4, -2))
    calls = []

    def count(*_):
        calls.append(None)
        if len(calls) == fatal_step:
            os.kill(os.getpid(), signal.SIGKILL)

    net.register_forward_hook(count)
    examples = unrolled.Examples(images, unrolled.patches(12), Noisy())
    checkpoint = Path(folder) / "run.checkpoint"
    settings = {"steps": 10, "batch_size": batch_size, "checkpoint": checkpoint, "every": 3}
    history = unrolled.train(net, examples, **settings | options)
    return net, history, len(calls)


if __name__ == "__main__":
    net, *_ = run(sys.argv[1], *map(int, sys.argv[2:]))
    unrolled.save(net, Path(sys.argv[1]) / f"{os.environ.get('RANK', 0)}.safetensors")
