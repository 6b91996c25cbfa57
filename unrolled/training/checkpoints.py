"""Everything that a training run needs to go on exactly where it stopped."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict

import torch
from torch import nn
from torch.optim import Optimizer

from torchtv.typing import PathLike
from unrolled.storage import read, write_tensors
from unrolled.training.history import History


def save_checkpoint(
    path: PathLike,
    net: nn.Module,
    optimisers: Sequence[Optimizer],
    history: History,
    settings: Mapping[str, object],
    best: Mapping[str, torch.Tensor],
) -> None:
    tensors = {f"net/{name}": tensor for name, tensor in net.state_dict().items()}
    tensors |= {f"best/{name}": tensor for name, tensor in best.items()}
    for number, optimiser in enumerate(optimisers):
        for index, state in optimiser.state_dict()["state"].items():
            tensors |= {f"{number}/{index}/{name}": value for name, value in state.items()}
    progress = asdict(history)
    tensors["losses"] = torch.tensor(progress.pop("losses"), dtype=torch.float64)
    write_tensors(path, "checkpoint", {"settings": settings, **progress}, tensors)


def load_checkpoint(
    path: PathLike, net: nn.Module, optimisers: Sequence[Optimizer], settings: Mapping[str, object]
) -> tuple[History, dict[str, torch.Tensor]]:
    """Restore the net and the optimisers, refusing the checkpoint of a different run.

    Returns:
        The history, and the weights of its `best_step` if it has one.
    """
    header, tensors = read(path, "checkpoint")
    for name, value in json.loads(json.dumps(settings)).items():
        if (stored := header.get("settings", {}).get(name)) != value:
            raise ValueError(
                f"checkpoint {path} is of a run with {name} {stored}, not {value}: "
                "repeat its settings, or delete it to start again"
            )
    net.load_state_dict(_below("net", tensors))
    for number, optimiser in enumerate(optimisers):
        own = _below(str(number), tensors)
        state = {int(index): _below(index, own) for index in {key.split("/")[0] for key in own}}
        optimiser.load_state_dict({**optimiser.state_dict(), "state": state})
    validation = [(step, psnr) for step, psnr in header["validation"]]
    losses, best_step = tensors["losses"].tolist(), header.get("best_step")
    return History(losses, validation, header["seconds"], best_step), _below("best", tensors)


def stored_weights(path: PathLike) -> dict[str, torch.Tensor]:
    return _below("net", read(path, "checkpoint")[1])


def _below(folder: str, tensors: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    prefix = f"{folder}/"
    return {key.removeprefix(prefix): t for key, t in tensors.items() if key.startswith(prefix)}
