"""A versioned JSON header, alone or in a safetensors file. Reading one runs no code."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from torchtv.extend import atomic_path
from torchtv.typing import PathLike

Header = dict[str, Any]
"""As JSON gave it, so whoever reads an entry checks it."""

VERSION = 1
_KEY = "torchtv"


def write_tensors(
    path: PathLike, kind: str, header: Mapping[str, object], tensors: Mapping[str, Tensor]
) -> None:
    """Replace the file at `path`, whole or not at all."""
    plain = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    with atomic_path(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(plain, {_KEY: _header_text(kind, header)}))


def write_json(path: PathLike, kind: str, header: Mapping[str, object]) -> None:
    """The same for a header alone, as text."""
    with atomic_path(path) as scratch:
        scratch.write_text(_header_text(kind, header) + "\n", encoding="utf-8")


def read(path: PathLike, kind: str) -> tuple[Header, dict[str, Tensor]]:
    """The header and tensors of a file of this kind, or a ValueError that says what it is."""
    header, tensors = _read_any(path)
    if header.get("kind") != kind:
        raise ValueError(f"{path} is of the kind {header.get('kind')!r}, not {kind!r}")
    return header, tensors


def kind_of(path: PathLike) -> object:
    return _read_any(path)[0].get("kind")


def _header_text(kind: str, header: Mapping[str, object]) -> str:
    return json.dumps({"kind": kind, "version": VERSION, **header})


def _read_any(path: PathLike) -> tuple[Header, dict[str, Tensor]]:
    try:
        if _is_json(path):
            header, tensors = json.loads(Path(path).read_bytes()), {}
        else:
            with safetensors.safe_open(path, "pt") as file:
                header, names = json.loads((file.metadata() or {}).get(_KEY, "null")), file.keys()
                tensors = {name: file.get_tensor(name).clone() for name in names}
    except (safetensors.SafetensorError, ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or neither safetensors nor JSON: {error}") from None
    if not isinstance(header, dict) or not isinstance(header.get("version"), int):
        raise ValueError(f"{path} was not written by torchtv: it has no format version")
    if header["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, and this release reads up to "
            f"{VERSION}: upgrade torchtv"
        )
    return header, tensors


def _is_json(path: PathLike) -> bool:
    """By content: a safetensors file begins with its header's length, which has zero bytes."""
    with open(path, "rb") as file:
        return b"\0" not in file.read(8)
