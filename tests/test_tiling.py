import dask.array as da
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from torchtv import Tiles
from torchtv.large import tiling


@given(
    length=st.integers(1, 90),
    side=st.integers(1, 40),
    overlap=st.integers(0, 30),
    period=st.sampled_from([1, 2, 6]),
    wrap=st.booleans(),
)
def test_cores_cover_the_axis_with_their_overlap_and_phase(length, side, overlap, period, wrap):
    covered = []
    for span in tiling.spans(length, side, overlap, period, wrap):
        window = np.concatenate([np.arange(length)[piece] for piece in span.pieces])
        core = window[span.core]
        covered += core.tolist()
        needed = np.arange(core[0] - overlap, core[-1] + overlap + 1)
        assert set(needed % length if wrap else needed.clip(0, length - 1)) <= set(window)
        assert (window % period == np.arange(span.length) % period).all()
        assert set(np.flatnonzero(np.diff(window) != 1) + 1) <= set(span.cuts)
    assert covered == list(range(length))


@pytest.mark.parametrize("mode", ["reflect", "wrap"])
@pytest.mark.parametrize("container", [torch.from_numpy, lambda a: da.from_array(a, (1, 1, 7, 30))])
def test_a_local_filter_is_the_same_in_tiles(mode, container):
    images = np.random.default_rng(0).random((2, 2, 37, 50))

    def median(array):
        return ndimage.median_filter(np.asarray(array), (1, 1, 7, 7), mode=mode)

    def on_tile(index, spans, window):
        return torch.from_numpy(median(window)[..., spans[0].core, spans[1].core] + index)

    grid = [tiling.spans(length, 12, 3, wrap=mode == "wrap") for length in images.shape[2:]]
    tiles = tiling.map_tiles(on_tile, [container(images)], grid)
    result = tiling.stitch(tiles, lambda core: core, grid, torch.from_numpy(images))
    assert (np.asarray(result) == median(images) + np.arange(2).reshape(2, 1, 1, 1)).all()


@pytest.mark.parametrize("arguments", [(0,), (-5,), (True,), (64.5,), ("64",), (64, -1)])
def test_bad_sizes_are_refused(arguments):
    with pytest.raises(ValueError, match=r"(tile|overlap) must be a whole number"):
        Tiles(*arguments)
