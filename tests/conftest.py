import functools
import gc
import os
import sys
from copy import deepcopy
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
import typer
from hypothesis import HealthCheck, Phase, settings

from torchtv._base import progress
from torchtv.cli import main
from torchtv.io.codecs import jpeg_coefficients

# This and the freeze keep the collector from walking all of torch's objects again and again.
gc.set_threshold(50_000, 50)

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


def pytest_configure(config):
    if config.getoption("numprocesses", None):  # NumPy's BLAS counts its threads as it is loaded
        os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"


def pytest_collection_finish():
    gc.freeze()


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
def no_wait_for_the_disk(monkeypatch):
    """No test outlives a power cut. Other systems refuse more descriptors, so there it is run."""
    if sys.platform == "linux":
        monkeypatch.setattr(os, "fsync", os.fstat)


extracted = functools.lru_cache(maxsize=16)(jpeg_coefficients._extract)


@pytest.fixture(autouse=True)
def each_jpeg_is_decoded_once(request, monkeypatch):
    """That starts a process. The tests of the reader itself start one every time."""
    if request.path.parent.name != "io":
        monkeypatch.setattr(jpeg_coefficients, "_extract", lambda jpeg: deepcopy(extracted(jpeg)))


@pytest.fixture(autouse=True)
def seed():
    torch.default_generator.manual_seed(0)
    if torch.accelerator.is_available():  # seeding one that is absent is slow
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
