"""A training loop that runs for a given processor time, and can be stopped and continued."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save_file
from torch import Tensor, nn

from torchtv.weights.auto.networks import FORMAT
from unrolled.training.muon import Muon

_REPORT = 40.0  # seconds
_WARM_UP = 100  # steps


def train(
    network: nn.Module,
    batches: Sequence[Callable[[], tuple[str, Tensor]]],
    file: Path,
    minutes: float,
    rate: float,
    cooling: float = 0.6,
    decay: float = 0.02,
) -> None:
    """Lower the loss, and keep the network in `file`. Each batch names its kind, for the log.

    A step sums the gradients of all the `batches`, each clipped so that none drowns the others.
    `cooling` is the last share of the time, over which the rate falls. `decay` shrinks the filters.
    """
    layers = [m for m in network.modules() if isinstance(m, nn.Conv2d | nn.Linear)]
    kernels = [layer.weight for layer in layers if min(layer.weight.shape[:2]) >= 4]
    others = [p for p in network.parameters() if not any(p is kernel for kernel in kernels)]
    optimisers = [Muon(kernels, rate, decay), torch.optim.Adam(others, rate, (0.9, 0.98))]
    began, reported, step, losses = time.process_time(), 0.0, 0, defaultdict(list)
    while (spent := time.process_time() - began) < 60 * minutes or step == 0:
        step += 1
        factor = min(step / _WARM_UP, (1 - spent / 60 / minutes) / cooling + 0.01, 1)
        network.zero_grad()
        for loss_of_batch in batches:
            kind, loss = loss_of_batch()
            _add_gradient(list(network.parameters()), loss)
            losses[kind].append(loss.item())
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = rate * max(factor, 0)
            optimiser.step()
        if spent > reported + _REPORT:
            means = ", ".join(f"{name} {np.mean(v):.3f}" for name, v in sorted(losses.items()))
            print(f"{spent / 60:.1f} min, step {step}: {means}", flush=True)
            reported, losses = spent, defaultdict(list)
            save(network, file)
    save(network, file)
    print(f"{step} steps in {spent / 60:.1f} min")


def _add_gradient(parameters: list[nn.Parameter], loss: Tensor) -> None:
    """Clipped to a length of 1; nothing where it is not finite."""
    gradients = torch.autograd.grad(loss, parameters, allow_unused=True)
    pairs = [(p, g) for p, g in zip(parameters, gradients, strict=True) if g is not None]
    length = nn.utils.get_total_norm([gradient for _, gradient in pairs]).clamp_min(1)
    for parameter, gradient in pairs if length.isfinite() else ():
        own = gradient.contiguous() / length
        parameter.grad = own if parameter.grad is None else parameter.grad + own


def save(network: nn.Module, file: Path) -> None:
    tensors = {name: value.half().contiguous() for name, value in network.state_dict().items()}
    save_file(tensors, part := file.with_suffix(".part"), {"format": FORMAT})
    part.chmod(0o644)
    part.replace(file)
