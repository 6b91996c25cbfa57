"""A training loop that runs for a given processor time, and can be stopped and continued."""

import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save_file
from torch import Tensor, nn

from torchtv.weights.auto.networks import FORMAT
from unrolled.training.muon import Muon

_REPORT = 40.0  # seconds
_WARM_UP = 100  # steps
_COOLING = 0.6  # the share of the time over which the rate falls


def train(
    network: nn.Module,
    loss_of_batch: Callable[[], tuple[str, Tensor]],
    file: Path,
    minutes: float,
    rate: float,
) -> None:
    """Lower the loss, and keep the network in `file`. Each batch names its kind, for the log."""
    layers = [m for m in network.modules() if isinstance(m, nn.Conv2d | nn.Linear)]
    kernels = [layer.weight for layer in layers if min(layer.weight.shape[:2]) >= 8]
    matrices = [nn.Parameter(kernel.data.flatten(1)) for kernel in kernels]  # views, for Muon
    others = [p for p in network.parameters() if not any(p is kernel for kernel in kernels)]
    optimisers = [Muon(matrices, rate), torch.optim.Adam(others, rate, (0.9, 0.98))]
    began, reported, step, losses = time.process_time(), 0.0, 0, defaultdict(list)
    while (spent := time.process_time() - began) < 60 * minutes or step == 0:
        step += 1
        factor = min(step / _WARM_UP, (1 - spent / 60 / minutes) / _COOLING + 0.01, 1)
        kind, loss = loss_of_batch()
        network.zero_grad()
        loss.backward()
        if not nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            continue
        for matrix, kernel in zip(matrices, kernels, strict=True):
            matrix.grad = None if kernel.grad is None else kernel.grad.flatten(1)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = rate * max(factor, 0)
            optimiser.step()
        losses[kind].append(loss.item())
        if spent > reported + _REPORT:
            means = ", ".join(f"{name} {np.mean(v):.3f}" for name, v in sorted(losses.items()))
            print(f"{spent / 60:.1f} min, step {step}: {means}", flush=True)
            reported, losses = spent, defaultdict(list)
            save(network, file)
    save(network, file)
    print(f"{step} steps in {spent / 60:.1f} min")


def save(network: nn.Module, file: Path) -> None:
    tensors = {name: value.half().contiguous() for name, value in network.state_dict().items()}
    save_file(tensors, part := file.with_suffix(".part"), {"format": FORMAT})
    part.replace(file)
