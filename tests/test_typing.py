import inspect
import re
import subprocess
import sys
from pathlib import Path
from typing import get_args, get_overloads, get_type_hints

import pytest

import torchtv
from torchtv import typing
from torchtv.calls.options import is_task
from torchtv.models.decomposing import DECOMPOSITIONS
from torchtv.models.fidelity import NOISES
from torchtv.models.regularizers import REGULARIZERS
from torchtv.solvers.registry import SOLVERS
from torchtv.weights.registry import RULES

ROOT = Path(__file__).parents[1]
TASKS = [name for name in torchtv.__all__ if is_task(getattr(torchtv, name))]
REGISTRIES = {
    "DecompositionName": DECOMPOSITIONS,
    "Noise": NOISES,
    "RegularizerName": [*REGULARIZERS, "learned"],
    "RuleName": RULES,
    "SolverName": SOLVERS,
}


@pytest.mark.parametrize("name", REGISTRIES)
def test_choices_are_those_of_their_registry(name):
    assert set(get_args(getattr(typing, name))) == set(REGISTRIES[name])


def test_choices_load_no_torch():
    program = "import sys; from torchtv.typing import Noise; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_mypy_follows_a_users_program():
    # From the root, this shares the cache of the project's own check.
    command = [sys.executable, "-m", "mypy", "tests/typed_program.py"]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert "1 source file" in report.stdout, report.stderr
    assert re.findall(r".*typed_program.py:\d+: error.*", report.stdout) == []


@pytest.mark.parametrize("name", TASKS)
def test_overloads_take_what_the_task_takes(name):
    task = getattr(torchtv, name)
    assert len(get_overloads(task)) == 3
    for overload in get_overloads(task):
        hints = get_type_hints(overload)
        (keywords,) = get_args(hints.pop("keywords"))
        declared = hints.keys() - {"return"} | keywords.__annotations__.keys()
        assert declared == inspect.signature(task).parameters.keys()


@pytest.mark.parametrize("name", TASKS)
def test_help_describes_every_argument(name):
    task = getattr(torchtv, name)
    described = set(re.findall(r"(?m)^ {4}(\w+): ", task.__doc__))
    assert inspect.signature(task).parameters.keys() - described == {"return_info"}
    assert all(f"\n{part}:\n" in task.__doc__ for part in ("Returns", "Examples", "References"))
