"""Any two keywords of a task work together, or are refused with a message that names one."""

import inspect
import itertools
import re
import warnings

import pytest
import torch

import torchtv
from tests.tasks.calls import PSF, call, picture, scene
from torchtv.operators import lanczos
from torchtv.solvers.driver import Settings
from torchtv.weights.auto import search

SIDE = 8
TASKS = "denoise deblur inpaint demosaic zoom resample restore dejpeg decompose".split()  # noqa: SIM905
RAMP = torch.linspace(0.5, 1, SIDE).expand(SIDE, SIDE)

# Each pair of keywords takes the next of these values, so that every value meets many keywords.
VALUES = {
    "weight": [0.05, "discrepancy", "bregman", "local", "hierarchical", "dual-norm"],
    "strength": [2.0],
    "sigma": [0.05, 0.0],
    "noise": ["poisson", "laplace", "impulse", "uniform", "rician"],
    "gain": [0.01],
    "regularizer": ["tgv", "channelwise", "huber", "h1", "nuclear", "biharmonic", "anisotropic"],
    "mu": [2.0],
    "radius": [0.5],
    "confidence": [RAMP, RAMP > 0.55],
    "bounds": [(0.1, 0.9)],
    "ndim": [3, 1],
    "spacing": [(1.0, 2.0)],
    "channel_axis": [1],
    "solver": ["admm", "chambolle-pock", "fista", "nesterov"],
    "gradient": ["checkpoint"],
    "tile": [8],
    "psf": [PSF, "disk:1", torchtv.psf.sensor(2)],
    "boundary": ["periodic"],
    "offset": [0.01],
    "bending": [0.1],
    "window": ["prolate", None],
    "basis": ["fourier"],
    "zoom": [2],
    "per_image": [True],
    "voronoi": [True],
    "aberration": [(1.01, 1.0, 0.99)],
    "linear": [True],
    "exposure": [1.0],
    "limits": [torchtv.io.Limits(pixels=1000)],
    "device": ["cpu"],
}
MODELS = {"dejpeg": ["hard"], "decompose": ["osv", "l1", torchtv.Meyer(0.1)]}
ALWAYS = {"tol": 0, "max_iter": 2, "return_info": True, "progress": False, "callback": id}


def values_of(name, task):
    taken = inspect.signature(task.func).parameters
    values = VALUES | {"model": MODELS.get(name), "init": [picture(task(**ALWAYS))]}
    given = {*ALWAYS, *task.keywords, next(iter(taken))}
    return {keyword: values[keyword] for keyword in taken if keyword not in given}


def fault(task, keywords):
    try:
        with warnings.catch_warnings(action="ignore"):
            result = picture(task(**keywords, **ALWAYS))
    except Exception as error:
        is_named = any(re.search(rf"\b{keyword}\b", str(error)) for keyword in keywords)
        return None if is_named and isinstance(error, ValueError | TypeError) else repr(error)
    return None if result.isfinite().all() else "not finite"


@pytest.mark.parametrize("name", TASKS)
def test_every_pair(name, monkeypatch):
    monkeypatch.setattr(Settings, "limit", 1)  # a search's own solves too: no result is scored
    monkeypatch.setattr(lanczos, "_TIGHT", (2, 0.5))  # so a rough norm will do
    monkeypatch.setattr(search, "MOST_ROUNDS", 2)  # and a rough weight
    task = call(name, scene("blocks", SIDE, 3, 0)[None])
    turns = {keyword: itertools.cycle(own) for keyword, own in values_of(name, task).items()}
    calls = [{k: next(turns[k]) for k in pair} for pair in itertools.combinations(turns, 2)]
    assert [(own, found) for own in calls if (found := fault(task, own))] == []


@pytest.mark.parametrize("name", ["zoom", "resample"])
@pytest.mark.parametrize("keywords", [{"regularizer": "tgv"}, {"noise": "laplace"}])
def test_a_sensors_blur_is_undone_under_another_regulariser_or_noise(name, keywords):
    sharp = torch.zeros(32, 32)
    sharp[7:22, 11:25] = 1
    small = torch.nn.functional.avg_pool2d(sharp[None], 2)[0] + 0.02 * torch.randn(16, 16)
    keywords = keywords | {"psf": torchtv.psf.sensor(2), "tol": 1e-2}
    if name == "zoom":
        large = torchtv.zoom(small, 2, **keywords)
    else:
        positions = torchtv.simulate.grid((16, 16))
        large = torchtv.resample(small, positions, (16, 16), zoom=2, **keywords)
    assert (large - sharp).norm() < (small.kron(torch.ones(2, 2)) - sharp).norm()
