"""The parts of a photograph that show its blur best."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from torchtv._base.ranges import clipped, robust_range
from torchtv._base.tensors import tiny
from torchtv.analysis.defects import saturated
from torchtv.models.starts import fill_holes
from torchtv.operators import Gradient
from torchtv.operators.grid import window
from torchtv.operators.padding import dilate

Place = tuple[float, float]

CONTRAST = 0.2  # the standard deviation for which the weights on edges are stated
_OVERVIEW, _CELL = 768, 8
_ASSUMED_NOISE = 0.02  # of the contrast: the noise level assumed in detecting saturation


@dataclass(frozen=True)
class View:
    """A grey `(H, W)` picture, and where it is valid: neither missing nor saturated."""

    grey: Tensor
    valid: Tensor

    @classmethod
    def of(cls, image: Tensor) -> "View":
        """From a real `(C, H, W)` image whose missing samples are not finite."""
        image = image.detach()
        image = (image / image.nan_to_num(0, 0, 0).abs().amax().clamp_min(1e-300)).float()[None]
        known = image.isfinite().all(1, keepdim=True)
        if not known.all():
            image = fill_holes(image.nan_to_num(0, 0, 0), known)
        grey = image.mean(1, keepdim=True)
        grey = clipped(grey, *robust_range(grey))
        lights = saturated(image, _ASSUMED_NOISE * grey.std().reshape(1, 1, 1, 1)).all(1)[0]
        return cls(grey[0, 0], known[0, 0] & ~lights)

    def filled(self) -> "View":
        """Without its lights: at a coarse scale, a thin trail's sharp edges outlast its mask."""
        if self.valid.all() or not self.valid.any():
            return self
        return View(fill_holes(self.grey[None, None], self.valid[None, None])[0, 0], self.valid)

    def normalised(self) -> "View":
        grey = self.grey - self.grey.mean()
        return View(grey * (CONTRAST / grey.std().clamp_min(tiny(grey))), self.valid)

    def reduced(self, scale: float) -> "View":
        size = [max(round(side * scale), 1) for side in self.grey.shape]
        if size == list(self.grey.shape):
            return self
        both = torch.stack([self.grey, self.valid.to(self.grey)])[None]
        grey, valid = interpolate(both, size, mode="bilinear", antialias=True)[0]
        return View(grey, valid > 0.5)

    def cut(self, corner: Sequence[int], size: Sequence[int]) -> "View":
        return View(window(self.grey, corner, size), window(self.valid, corner, size))

    def around(self, centre: Sequence[float], side: int) -> "View":
        """A window of about `side`² pixels, at a place given as shares of the height and width."""
        whole = self.grey.shape
        size = [min(length, max(side, side**2 // min(whole))) for length in whole]
        sides = zip(centre, whole, size, strict=True)
        return self.cut([min(max(round(c * n - s / 2), 0), n - s) for c, n, s in sides], size)

    def quarters(self, side: int) -> Iterator["View"]:
        """The best window in each quarter of the frame."""
        height, width = (length // 2 for length in self.grey.shape)
        for corner in ((0, 0), (0, width), (height, 0), (height, width)):
            quarter = self.cut(corner, (height, width))
            yield quarter.around(quarter.best_place(side), side)

    def best_place(self, side: int) -> Place:
        """The centre of the window whose structure tensor has the largest least eigenvalue."""
        if max(self.grey.shape) <= side:
            return 0.5, 0.5
        scale = min(1, max(_OVERVIEW / max(self.grey.shape), 2 * _CELL / min(self.grey.shape)))
        overview = self.reduced(scale)
        down, across = Gradient()(overview.grey) * ~dilate(~overview.valid, 2)
        products = avg_pool2d(torch.stack([down * down, across * across, down * across]), _CELL)
        cells = products.shape[1:]
        span = [min(length, max(round(side * scale / _CELL), 1)) for length in cells]
        first, second, mixed = avg_pool2d(products, span, 1)
        least_eigenvalue = first + second - torch.hypot(first - second, 2 * mixed)
        row, column = divmod(int(least_eigenvalue.argmax()), least_eigenvalue.shape[1])
        return (row + span[0] / 2) / cells[0], (column + span[1] / 2) / cells[1]
