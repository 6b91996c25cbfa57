"""Filtering in groups, against a loop over the reference patches."""

import numpy as np
import pytest
import torch
from numpy.lib.stride_tricks import sliding_window_view

from torchtv.learned import grouping
from torchtv.learned.grouping import QUICK, SIDE, THOROUGH, in_groups


def one_by_one(noisy, pilot, noise, search):
    seen, clean, levels = (sliding_window_view(x, (SIDE, SIDE)) for x in (noisy, pilot, noise))
    total, mass = np.zeros((2, *noisy.shape))

    def window(place, count):
        first = max(min(place - search.reach, count - 2 * search.reach - 1), 0)
        return range(first, min(first + 2 * search.reach + 1, count))

    rows, columns = seen.shape[:2]
    for row in {*range(0, rows, search.stride), rows - 1}:
        for column in {*range(0, columns, search.stride), columns - 1}:
            near = np.array([(y, x) for y in window(row, rows) for x in window(column, columns)])
            distances = np.square(clean[*near.T] - clean[row, column]).sum((1, 2))
            group = near[distances.argsort()[: search.members]]
            data, guide = (x[*group.T].reshape(len(group), -1) for x in (seen, clean))
            centre, guide = (data.mean(0) + guide.mean(0)) / 2, guide - guide.mean(0)
            signal, energy = guide @ guide.T, SIDE**2 * np.square(levels[*group.T]).mean()
            wiener = signal @ np.linalg.inv(signal + energy * np.eye(len(group)))
            trusts = 1 / (np.square(wiener).sum(1) + 1 / len(group))
            patches = (centre + wiener @ (data - centre)).reshape(-1, SIDE, SIDE)
            for (y, x), patch, trust in zip(group, patches, trusts, strict=True):
                total[y : y + SIDE, x : x + SIDE] += trust * patch
                mass[y : y + SIDE, x : x + SIDE] += trust
    return total / mass


@pytest.mark.parametrize(("size", "search"), [((41, 66), QUICK), ((14, 52), THOROUGH)])
def test_it_is_the_wiener_filter_of_each_patchs_nearest_like(size, search, monkeypatch):
    monkeypatch.setattr(grouping, "_AT_ONCE", 5)
    pilot, noise = torch.rand(2, 1, 1, *size, dtype=torch.float64)
    noise = (noise - 0.5) * torch.linspace(0.2, 1, size[1])
    expected = one_by_one(*(x[0, 0].numpy() for x in (pilot + noise, pilot, noise)), search)
    np.testing.assert_allclose(
        in_groups(pilot + noise, pilot, noise, search)[0, 0], expected, atol=1e-4
    )


@pytest.mark.parametrize("pilot", [torch.zeros(20, 20), torch.eye(20), 1e6 + 1e3 * torch.eye(20)])
def test_without_noise_it_changes_nothing(pilot):
    pilot = pilot[None, None]
    result = in_groups(pilot, pilot, 0 * pilot, QUICK)
    assert (result - pilot).abs().max() <= 1e-3 * (pilot.max() - pilot.min())
