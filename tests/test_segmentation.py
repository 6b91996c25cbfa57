import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from torchtv.segmentation import segment


def test_the_regions_of_a_noisy_cartoon_are_found():
    truth = torch.zeros(48, 60, dtype=torch.int64)
    truth[5:25, 8:30], truth[30:, 25:] = 1, 2
    colours = torch.tensor([[0.2, 0.2, 0.2], [0.7, 0.2, 0.2], [0.2, 0.2, 0.7]])
    image = colours[truth].movedim(-1, 0) + 0.04 * torch.randn(3, 48, 60)
    assert torch.equal(segment(image[None], 50)[0], truth)


@given(
    size=st.lists(st.integers(1, 14), min_size=1, max_size=3),
    min_size=st.integers(1, 60),
    seed=st.integers(0, 99),
)
def test_regions_are_connected_and_large_enough(size, min_size, seed):
    image = np.random.default_rng(seed).integers(0, 4, (1, 2, *size))
    labels = segment(torch.from_numpy(image).float(), min_size)[0].numpy()
    assert np.bincount(labels.ravel()).min() >= min(min_size, labels.size)
    assert all(ndimage.label(labels == region)[1] == 1 for region in range(labels.max() + 1))


def test_no_merger_of_the_result_lowers_the_energy():
    image = ndimage.gaussian_filter(np.random.default_rng(0).random((24, 24)), 1.5)
    labels = segment(torch.from_numpy(image)[None, None], 1, scale=0.5)[0].numpy()

    def energy(labels):
        means = ndimage.mean(image, labels, labels)
        border = sum(np.count_nonzero(np.diff(labels, axis=axis)) for axis in (0, 1))
        return np.square(image - means).sum() + 0.5 * image.var() * border

    across = labels[:, 1:] != labels[:, :-1]
    pairs = set(zip(labels[:, 1:][across], labels[:, :-1][across], strict=True))
    assert 5 < labels.max() < 100
    assert min(energy(np.where(labels == a, b, labels)) for a, b in pairs) > energy(labels)


def test_labels_depend_on_neither_scale_nor_batch():
    levels = torch.randint(0, 256, (1, 1, 40, 40)).float()
    together = segment(torch.cat([levels, levels / 255, levels * 1e-8, levels * 0]), 30)
    assert all(torch.equal(own, segment(levels, 30)[0]) for own in together[:3])
    assert not together[3].any()


@pytest.mark.parametrize(
    ("images", "options", "name"),
    [
        (torch.ones(4, 4), {}, "images"),
        (torch.full((1, 1, 4), torch.nan), {}, "NaN"),
        (torch.ones(1, 1, 4), {"min_size": 0}, "min_size"),
        (torch.ones(1, 1, 4), {"scale": -1}, "scale"),
    ],
)
def test_bad_input_is_refused(images, options, name):
    with pytest.raises(ValueError, match=name):
        segment(images, **options)
