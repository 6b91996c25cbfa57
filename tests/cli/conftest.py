from typing import NamedTuple

import numpy as np
import PIL.Image
import pytest
import torch

from torchtv.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    errors: list[str]


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Run the command in a temporary folder. Words are split at blanks unless given singly."""
    monkeypatch.chdir(tmp_path)
    threads = torch.get_num_threads()

    def run(words, *more):
        status = main([*words.split(), *map(str, more)])
        out, err = capfd.readouterr()
        return Outcome(status, out, err.splitlines())

    yield run
    torch.set_num_threads(threads)


@pytest.fixture
def clean():
    levels = np.full((48, 40), 70, np.uint8)
    levels[10:30, 12:32] = 180
    return levels


@pytest.fixture
def noisy(clean, tmp_path):
    """The levels of noisy.png."""
    levels = (clean + np.random.default_rng(0).normal(0, 15, clean.shape)).round().astype(np.uint8)
    PIL.Image.fromarray(levels).save(tmp_path / "noisy.png")
    return levels
