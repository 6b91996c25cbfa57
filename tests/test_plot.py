from types import SimpleNamespace

import numpy as np
import PIL.Image
import torch

from torchtv import plot


def test_comparison_shows_the_residual_and_the_history(tmp_path):
    after = torch.rand(3, 8, 9)
    before = after.clone()
    before[:, 2] += 0.25
    figure = plot.comparison(before, after, SimpleNamespace(history=[[(10, 0.1), (20, 0.001)]]))
    _, shown, residual, convergence = figure.axes
    assert np.allclose(shown.images[0].get_array(), after.movedim(0, -1))
    assert np.allclose(residual.images[0].get_array()[1:3, 0, 0], [0.5, 1])
    assert convergence.lines[0].get_xydata().tolist() == [[10, 0.1], [20, 0.001]]
    plot.save(figure, tmp_path / "a.png")
    assert PIL.Image.open(tmp_path / "a.png").format == "PNG"


def test_panels_with_nothing_to_show_are_left_out():
    stack = 1000 * torch.rand(2, 5, 8, 9)
    holed = np.full((4, 4), np.nan)
    assert [axes.get_title() for axes in plot.comparison(holed, stack).axes] == ["Before", "After"]
    assert len(plot.comparison(None, stack).axes) == 1


def test_gallery_puts_before_above_after():
    figure = plot.gallery({"dark": (np.zeros((4, 5, 3), np.uint8), np.full((4, 5, 3), 0.8))})
    assert [float(axes.images[0].get_array().max()) for axes in figure.axes] == [0, 0.8]
