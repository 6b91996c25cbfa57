import gc
import os
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
import typer
from hypothesis import HealthCheck, Phase, settings

from torchtv._base import progress
from torchtv.cli import main

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    phases=(Phase.explicit, Phase.generate),  # shrinking a failed solve takes minutes
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers share the cores
    torch.set_num_threads(1)
# Sums round by how they are shared among threads, so a test's subprocesses take as many as it has.
os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = str(torch.get_num_threads())

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available()
NO_DATA = "needs the public data: set TORCHTV_DATA to its folder (docs/benchmarks.md#data)"
if os.environ.get("TORCHTV_DATA"):  # many tests change their directory
    os.environ["TORCHTV_DATA"] = os.path.abspath(os.environ["TORCHTV_DATA"])


def pytest_collection_finish():
    """Keep the garbage collector from walking all of torch's objects again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_terminal_summary(terminalreporter):
    skipped = terminalreporter.stats.get("skipped", [])
    if count := sum(NO_DATA in str(report.longrepr) for report in skipped):
        terminalreporter.write_line(f"{count} tests were not run. Each {NO_DATA}", yellow=True)


@pytest.fixture(scope="session")
def shared_data():
    if not os.environ.get("TORCHTV_DATA"):
        pytest.skip(NO_DATA)
    folder = Path(os.environ["TORCHTV_DATA"])
    assert folder.is_dir(), f"TORCHTV_DATA is {folder}, which is no folder"
    return folder


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(autouse=True)
def journals(tmp_path_factory, monkeypatch):
    """The command's journals stay out of the user's own folder."""
    monkeypatch.setattr(typer, "get_app_dir", lambda name: tmp_path_factory.getbasetemp() / name)


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def no_timed_lines(monkeypatch):
    """What a command prints must not depend on how long its kernels take to compile."""
    monkeypatch.setattr(progress, "_PAUSE", 3600.0)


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
