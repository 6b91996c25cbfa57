import subprocess
import sys
from typing import get_args

import pytest

from torchtv import typing
from torchtv.models.decomposing import DECOMPOSITIONS
from torchtv.models.fidelity import NOISES
from torchtv.models.regularizers import REGULARIZERS
from torchtv.solvers.registry import SOLVERS
from torchtv.weights.registry import RULES

REGISTRIES = {
    "DecompositionName": DECOMPOSITIONS,
    "Noise": NOISES,
    "RegularizerName": REGULARIZERS,
    "RuleName": RULES,
    "SolverName": SOLVERS,
}


@pytest.mark.parametrize("name", REGISTRIES)
def test_choices_are_those_of_their_registry(name):
    assert set(get_args(getattr(typing, name))) == set(REGISTRIES[name])


def test_choices_load_no_torch():
    program = "import sys; from torchtv.typing import Noise; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
