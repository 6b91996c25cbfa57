"""What another package's commands may take from torchtv's own.

Only `Actions` and `Stack` load torch. Import those two inside a command, and `--help` stays quick.

Options: `Inputs`, `Output`, `Force` and `Psf` annotate a command's parameters; so do the groups
    `Run`, `ModelOptions` and `SolverOptions`, each of whose fields becomes a flag. `finite` is a
    callback that refuses NaN, and `load_psf` makes the kernel that `--psf` names.
Many files: `plan` pairs each input with its output as `Files`, and `for_each` does the work on
    each pair and prints its `Report`. `plan_samples`, `find_inputs` and `refuse_overwrite` help.
The work: `Actions` reads a file, runs a task and writes the result. `Stack` turns an image into a
    task's batch.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from torchtv.cli.batch import (
    Files,
    Report,
    find_inputs,
    for_each,
    plan,
    plan_samples,
    refuse_overwrite,
)
from torchtv.cli.options import Force, Inputs, Output, Run
from torchtv.cli.psfs import Psf, load_psf
from torchtv.cli.task_options import ModelOptions, SolverOptions, finite

if TYPE_CHECKING:
    from torchtv.cli.actions import Actions
    from torchtv.files.stack import Stack

__all__ = [
    "Actions",
    "Files",
    "Force",
    "Inputs",
    "ModelOptions",
    "Output",
    "Psf",
    "Report",
    "Run",
    "SolverOptions",
    "Stack",
    "find_inputs",
    "finite",
    "for_each",
    "load_psf",
    "plan",
    "plan_samples",
    "refuse_overwrite",
]
_LOADING_TORCH = {"Actions": "torchtv.cli.actions", "Stack": "torchtv.files.stack"}


def __getattr__(name: str) -> type:
    if name not in _LOADING_TORCH:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LOADING_TORCH[name]), name)
