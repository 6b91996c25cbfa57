"""The public interface of whichever torchtv is imported, as plain data."""

import dataclasses
import importlib
import inspect
import json
import re
import typing

import typer.main

from torchtv.cli import app

_PACKAGES = ("torchtv", "unrolled")
_HOOKS = ("__call__", "__matmul__", "__add__", "_hold", "_forward", "_adjoint", "_derivative")
REQUIRED = "required"


def resolve(path):
    """What `from module import name` gives."""
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def parameters(function):
    """Name, kind and default of each parameter; a default that is no literal is "object"."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, _default(p.default)] for p in found]


def _default(value):
    if value is inspect.Parameter.empty:
        return REQUIRED
    parts = value if isinstance(value, tuple) else [value]
    is_literal = all(isinstance(part, int | float | str | None) for part in parts)
    return repr(value) if is_literal else "object"


def members(cls):
    """The methods, properties and fields that our own classes give to `cls`."""
    own = [base for base in cls.__mro__ if base.__module__.partition(".")[0] in _PACKAGES]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    hooks = _HOOKS if cls.__name__ == "Operator" else ()
    return sorted(name for name in names if not name.startswith("_") or name in hooks)


def _choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(map(str, typing.get_args(annotation)))
    return [choice for part in typing.get_args(annotation) for choice in _choices(part)]


def commands():
    """For each command, its arguments in order and its flags: count, choices and default."""
    found = {}
    for name, command in typer.main.get_command(app._build(with_plugins=True)).commands.items():
        found[name], place = {}, 0
        for option in command.params:
            is_argument = option.param_type_name == "argument"
            flags = [f"argument {place}"] if is_argument else option.opts + option.secondary_opts
            place += is_argument
            for flag in flags:
                found[name][flag] = {
                    "values": 0 if getattr(option, "is_flag", False) else option.nargs,
                    "choices": _choices(option.type_descriptor.annotation),
                    "default": REQUIRED if option.required else _default(option.default),
                }
    return found


def examples(root):
    """The Python examples of each page of the manual and each notebook."""
    found = {}
    for page in [root / "README.md", *sorted(root.glob("docs/**/*.md"))]:
        found[page.name] = re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text("utf-8"))
    for notebook in sorted(root.glob("notebooks/*.ipynb")):
        cells = json.loads(notebook.read_text("utf-8"))["cells"]
        found[notebook.name] = ["".join(c["source"]) for c in cells if c["cell_type"] == "code"]
    return {name: blocks for name, blocks in found.items() if blocks}
