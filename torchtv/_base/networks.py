"""The files of the shipped networks."""

import inspect
from functools import cache
from pathlib import Path
from typing import TypeVar

import torch
from safetensors.torch import load_file
from torch import nn

Network = TypeVar("Network", bound=nn.Module)


def file_of(kind: type[nn.Module], folder: Path | None = None) -> Path:
    """By default it lies beside the network's own module."""
    return (folder or Path(inspect.getfile(kind)).parent) / f"{kind.__name__.lower()}.safetensors"


@cache
def shipped(kind: type[Network], device: torch.device) -> Network:
    # Making the layers must not move the caller's random numbers, nor follow their modes.
    with torch.random.fork_rng([]), torch.inference_mode(False), torch.device("cpu"):
        network = kind().float()
        network.load_state_dict(load_file(file_of(kind)))
        return network.requires_grad_(False).to(memory_format=torch.channels_last).to(device)
