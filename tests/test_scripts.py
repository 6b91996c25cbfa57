"""Every script's quick mode runs to its end, and prints its figures."""

import re
import runpy
import sys
from pathlib import Path

import climbing
import pytest
import torch

import quick

SCRIPTS = Path(__file__).parents[1] / "scripts"
RUNNABLE = [
    path for path in sorted(SCRIPTS.glob("**/*.py")) if '__main__":' in path.read_text("utf-8")
]
ARGUMENTS = {
    "benchmark_training": ["mri:supervised,MoDL", "ct:split", "volume", "frames:single"],
    "large": ["agreement"],
}


@pytest.mark.filterwarnings("ignore::torchtv.ConvergenceWarning")  # quick runs are cut short
@pytest.mark.parametrize("script", RUNNABLE, ids=lambda path: path.stem)
def test_quick_mode(script, request, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if script.stem == "pictures":
        arguments = ["--output", "."]
    else:
        arguments = [str(request.getfixturevalue("shared_data")), *ARGUMENTS.get(script.stem, [])]
    monkeypatch.setattr(sys, "argv", [str(script), *arguments, "--quick"])
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(quick, "_is_on", False)
    # The calibrations move the package's constants, which other tests must find as they were.
    move = climbing.Constant.set

    def move_and_remember(constant, number):
        for holder in filter(None, (constant.owner, constant.importer)):
            monkeypatch.setattr(holder, constant.name, getattr(holder, constant.name))
        move(constant, number)

    monkeypatch.setattr(climbing.Constant, "set", move_and_remember)
    threads = torch.get_num_threads()
    try:
        runpy.run_path(str(script), run_name="__main__")
    finally:
        torch.set_num_threads(threads)
        torch.set_flush_denormal(False)
    assert re.search(r"\d\.\d|\.jpg", capsys.readouterr().out)
