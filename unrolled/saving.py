"""Networks and tuned parameters in files."""

from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar, overload

import torch
from torch import Tensor, nn

from torchtv.extend import as_finite
from torchtv.typing import ArrayLike, PathLike
from unrolled.learned import NETWORKS, Learned
from unrolled.storage import Header, read, write_json, write_tensors

Net = TypeVar("Net", bound=nn.Module)


def save(net: nn.Module, path: PathLike) -> None:
    """Write a module's weights as a safetensors file, whole or not at all."""
    header = {"task": net.task, "priors": net.sizes()} if isinstance(net, Learned) else {}
    write_tensors(path, "weights", header, net.state_dict())


@overload
def load(path: PathLike, into: None = None) -> Learned: ...
@overload
def load(path: PathLike, into: Net) -> Net: ...
def load(path: PathLike, into: nn.Module | None = None) -> nn.Module:
    """Read what `save` wrote. No file can make this run code.

    A `Learned` net is rebuilt from the file, in float32. Any other, such as an `Unrolled`, holds
    functions that no file stores: build it again, and pass it as `into`.

    Raises:
        ValueError: The file is damaged, is from a later release, or does not fit `into`.
    """
    header, tensors = read(path, "weights")
    if not all(tensor.float().isfinite().all() for tensor in tensors.values()):
        raise ValueError(f"{path} is damaged: it holds NaN or infinity")
    net = _described(header, tensors, path) if into is None else into
    if isinstance(into, Learned) and into.is_shipped and header.get("task") == into.task:
        _check_fit(_described(header, tensors, path), tensors, path)
        into.take_shape_of(tensors)
    # Nets stored before a regulariser's parts were saved with them keep those that they were given.
    tensors = {
        k: v for k, v in net.state_dict().items() if k.startswith("held.regularizer.")
    } | tensors
    _check_fit(net, tensors, path)
    if into is None:
        net.to_empty(device="cpu")
    net.load_state_dict(tensors)
    return net


def _check_fit(net: nn.Module, tensors: Mapping[str, Tensor], path: PathLike) -> None:
    shapes = {name: tuple(tensor.shape) for name, tensor in net.state_dict().items()}
    for name in sorted(shapes.keys() | tensors.keys()):
        stored = tuple(tensors[name].shape) if name in tensors else None
        if stored != shapes.get(name):
            raise ValueError(
                f"{path} does not fit the net: {name} has shape {stored} in the file "
                f"and {shapes.get(name)} in the net"
            )


def _described(header: Header, tensors: Mapping[str, Tensor], path: PathLike) -> Learned:
    """The net of a header, with no memory yet: its sizes are still to be checked."""
    if "task" not in header:
        raise ValueError(f"{path} holds weights but no net: build the net, and pass it as `into`")
    try:
        net = NETWORKS[header["task"]]()
        with torch.device("meta"):
            net.take_shape_of(tensors)
            for channels, width, steps in header["priors"]:
                net.add_prior(channels, width, min(steps, len(tensors)))
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} describes no net that this release knows: {error}") from None
    return net


def save_parameters(
    values: Mapping[str, ArrayLike], path: PathLike, *, task: str | None = None
) -> None:
    """Write the result of `tune`: as JSON if `path` ends in .json, else as safetensors.

    With the name of its `task`, such as "denoise", `torchtv apply` can use the file.
    """
    tensors = {name: as_finite(value, name) for name, value in values.items()}
    if Path(path).suffix.lower() == ".json":
        plain = {name: tensor.tolist() for name, tensor in tensors.items()}
        write_json(path, "parameters", {"task": task, "values": plain})
    else:
        write_tensors(path, "parameters", {"task": task}, tensors)


def load_parameters(path: PathLike) -> dict[str, Tensor]:
    """Read what `save_parameters` wrote, ready to pass to the task as keywords."""
    return read_parameters(path)[0]


def read_parameters(path: PathLike) -> tuple[dict[str, Tensor], str | None]:
    """The values of a file of parameters, and the task that it names."""
    header, values = read(path, "parameters")
    values = header.get("values", values)
    if not isinstance(values, dict) or not isinstance(header.get("task"), str | None):
        raise ValueError(f"{path} is damaged: its values need names, and its task is a name")
    return {name: as_finite(v, f"{path}: {name}") for name, v in values.items()}, header.get("task")
