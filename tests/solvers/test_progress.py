import re
import time
from contextlib import nullcontext

import pytest
import torch

import torchtv
from torchtv._base import progress


@pytest.fixture
def drawn(monkeypatch):
    shares = []
    monkeypatch.setattr(progress, "_shown_bar", lambda: nullcontext(progress._Bar(shares.append)))
    return shares


def test_a_solve_that_runs_into_its_limit_reports_its_share_of_the_steps(drawn):
    problem = torchtv.models.denoising(torch.rand(1, 1, 32, 32), 0.3)
    with pytest.warns(torchtv.ConvergenceWarning):
        torchtv.solvers.ChambollePock()(problem, tol=1e-6, max_iter=200, progress=True)
    assert len(drawn) > 3 and drawn[-2] > 0.7 and drawn[-1] == 1


@pytest.mark.parametrize("keywords", [{}, {"tile": 16}, {"weight": "bregman"}])
def test_one_bar_rises_through_the_searches_images_tiles_and_solves(drawn, keywords):
    before_a_step = []
    torchtv.deblur(
        torch.rand(2, 1, 4, 4).kron(torch.ones(6, 6)) + 0.05 * torch.randn(2, 1, 24, 24),
        torchtv.psf.gaussian(0.7),
        progress=True,
        callback=lambda _: before_a_step.append(len(drawn)),
        **keywords,
    )
    assert drawn == sorted(drawn) and drawn[-1] == 1
    assert before_a_step[0] > 0 and drawn[before_a_step[0] - 1] < 0.6


def test_a_log_gets_its_lines_although_nothing_reports(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PAUSE", 0.01)
    said = ""
    with progress.progress_bar(True) as report:
        report(0.4)
        for _ in range(3000):
            time.sleep(0.01)
            if len(re.findall("about 40% solved", said := said + capsys.readouterr().err)) > 1:
                break
    assert said.count("about 40% solved") > 1
