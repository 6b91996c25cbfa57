"""Whittle's likelihood of a kernel, given a photograph's periodogram and unknown noise.

The spectrum of the gradient is modelled as scene · |kernel|² + noise. A scene's power varies slowly
with frequency and direction, so what tells kernels apart is the pattern of their zeros.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import abs2
from torchtv.blind import taps
from torchtv.blind.regions import CONTRAST, View
from torchtv.operators import Gradient
from torchtv.operators.grid import fast_size, grid_fft, grid_frequencies
from torchtv.operators.padding import dilate

_SECTORS, _OCTAVES = 12, 7
_ROUNDS, _ROUGH_ROUNDS = 5, 2
_RESOLUTION = 14  # a cell is this many times, or up to twice that, as far from zero as it is wide
_MODEL_ERROR = 0.12  # the variance of a cell's log power that no number of samples removes
_OUTLIER, _FLOOR, _STOPBAND = 4.0, 1e-9, 0.03

# The parameters are logarithms: of the scene, then of the noise.
_LEVEL, _SLOPE, _LENS, _FIRST_SECTOR = range(4)
_FIRST_OCTAVE = _FIRST_SECTOR + _SECTORS
_NOISE = _FIRST_OCTAVE + _OCTAVES
_MEAN_SLOPE, _MEAN_LENS = -0.4, 0.2


class Fit(NamedTuple):
    """For each kernel: the mean negative log-likelihood, and the parameters that give it."""

    misfit: Tensor
    parameters: Tensor


class Periodogram:
    """The power of a view's gradient at each frequency, and its mean in cells of frequencies."""

    def __init__(self, view: View) -> None:
        grey = view.normalised().grey
        self.grid = [fast_size(side) for side in grey.shape]
        taper = _taper(grey.shape[0], grey)[:, None] * _taper(grey.shape[1], grey)
        taper = taper * ~dilate(~view.valid)
        edges = Gradient()(grey) * (taper / taper.norm().clamp_min(1))
        self.power = abs2(grid_fft(edges, self.grid)).sum(0) + _FLOOR
        self.laplacian = Gradient().spectrum(grey, tuple(self.grid))
        rows, columns = torch.broadcast_tensors(*grid_frequencies(grey, self.grid))
        self._frequencies = rows.flatten(), columns.flatten()
        cells, count = _cells(tuple(self.grid))
        self._cells, self._count = cells.to(grey.device), count.to(grey)
        self._power, self._laplacian = self._pooled(self.power), self._pooled(self.laplacian)
        self._design = _design(self._pooled(rows), self._pooled(columns)).T.contiguous().T
        weights = 1 / (1 / count + _MODEL_ERROR)
        weights[0] = 0  # the lowest frequencies, which the taper spoils
        self._samples = float(weights.sum())
        self._weights = weights.to(grey) / self._samples

    def fit(self, kernels: Sequence[Tensor], *, flexible: bool = False) -> Fit:
        """Fit the scene and the noise under each kernel, by Fisher's scoring.

        The scene is a power law behind a good lens, unless it is `flexible` in each octave.
        """
        gains = torch.stack([self._gain(kernel) for kernel in kernels])
        mean, precision = _prior(self.power, flexible)
        parameters = mean.repeat(len(gains), 1)
        low, high = (part.to(self.power) for part in self._ends())
        scenes = gains * (_MEAN_SLOPE * self._design[:, _SLOPE]).exp()
        parameters[:, _LEVEL] = ((self._power @ low) / (scenes @ low)).log()
        parameters[:, _NOISE] = ((self._power @ high) / (self._laplacian @ high)).log()
        scene_terms, noise_terms = self._design[:, :_NOISE], self._design[:, _NOISE:]
        roots, damping = self._weights.sqrt(), (precision + 1e-4).diag()
        for index in range(_ROUNDS):
            scene, noise = _parts(parameters, self._design, self._laplacian)
            expected = gains * scene + noise
            rest = noise / expected
            share = 1 - rest
            blocks = ((share, scene_terms), (rest + 1e-6, noise_terms))
            jacobian = torch.cat([(part * roots)[:, None] * terms.T for part, terms in blocks], 1)
            curvature, ratio = jacobian @ jacobian.mT + damping, self._power / expected
            # Far from the fit, a step on the logarithms does not overshoot.
            excess = ratio.log() if index < _ROUGH_ROUNDS else ratio.clamp_max(_OUTLIER) - 1
            excess = self._weights * excess
            gradient = torch.cat([(excess * share) @ scene_terms, (excess * rest) @ noise_terms], 1)
            step = torch.linalg.solve_ex(curvature, gradient - precision * (parameters - mean))[0]
            parameters = parameters + step / (step.abs().amax(1, keepdim=True) / 3).clamp_min(1)
        scene, noise = _parts(parameters, self._design, self._laplacian)
        expected = gains * scene + noise
        ratio = self._power / expected
        robust = ratio.clamp_max(_OUTLIER) + _OUTLIER * (ratio / _OUTLIER).log().relu()
        prior = (parameters - mean).square() @ precision / 2
        return Fit((expected.log() + robust) @ self._weights + prior, parameters)

    def traits(self, parameters: Tensor) -> Tensor:
        """Of each fitted scene: its slope, softness, anisotropy, and log power over the noise."""
        sectors, lead = parameters[:, _FIRST_SECTOR:_FIRST_OCTAVE], parameters[:, _LEVEL]
        lead = lead + sectors.mean(1) - parameters[:, _NOISE]
        return torch.stack([parameters[:, _SLOPE], parameters[:, _LENS], sectors.std(1), lead], 1)

    def overfit(self, kernel: Tensor) -> float:
        """How far a free kernel with this many taps lowers the misfit of any spectrum."""
        return int((kernel > 0).sum()) / self._samples

    def model(self, kernel: Tensor, *, flexible: bool = False) -> tuple[Tensor, Tensor]:
        """The scene's and the noise's power at each frequency, under this kernel."""
        parameters = self.fit([kernel], flexible=flexible).parameters
        scene, noise = _parts(parameters, self._full_design, self.laplacian.flatten())
        return scene.view_as(self.power), noise.view_as(self.power)

    def noise_level(self, kernel: Tensor) -> Tensor:
        """The noise's deviation, over the view's, where the blurred scene sinks into it.

        That is where it harms a deconvolution. JPEG and demosaicking leave little noise at the
        finest scale, where other estimates look. It is 0 if the kernel hides too little to tell.
        """
        scene, noise = (
            part[0] for part in _parts(self.fit([kernel]).parameters, self._design, self._laplacian)
        )
        gain = self._gain(kernel)
        weights = self._weights * gain * scene * noise / (gain * scene + noise).square()
        variance = (noise / self._laplacian.clamp_min(1e-6)) @ weights / weights.sum()
        has_stopband = 2 * (self._count * (gain < _STOPBAND)).sum() > self._count.sum()
        return (variance.sqrt() / CONTRAST * has_stopband).nan_to_num(0)

    def _gain(self, kernel: Tensor) -> Tensor:
        return self._pooled(abs2(taps.transfer(kernel.to(self.power), self.grid)))

    @cached_property
    def _full_design(self) -> Tensor:
        return _design(*self._frequencies)

    def _pooled(self, values: Tensor) -> Tensor:
        sums = torch.zeros_like(self._count).index_add_(0, self._cells, values.flatten())
        return sums / self._count

    def _ends(self) -> tuple[Tensor, Tensor]:
        """The cells where the scene surely prevails, and those where the noise may."""
        octaves = self._design[:, _SLOPE]
        return octaves <= octaves.sort().values[min(60, len(octaves) - 1)], octaves > math.log(4)


def _design(rows: Tensor, columns: Tensor) -> Tensor:
    """The design matrix of the log powers, `(frequencies, parameters)`."""
    radius = torch.hypot(rows, columns).clamp_min(1e-3)
    steps = torch.arange(max(_SECTORS, _OCTAVES), device=rows.device)
    turns = torch.atan2(rows, columns)[:, None] * (_SECTORS / math.pi) - steps[:_SECTORS]
    sectors = (1 - ((turns + _SECTORS / 2) % _SECTORS - _SECTORS / 2).abs()).relu()
    depth = (-radius.log2() - 0.5).clamp(0, _OCTAVES - 1)
    octaves = (1 - (depth[:, None] - steps[:_OCTAVES]).abs()).relu()
    ones, lens = torch.ones_like(radius), -((2 * math.pi * radius) ** 2)
    overall = torch.stack([ones, (10 * radius).log(), lens], 1)
    # A camera's own processing leaves a noise whose power falls with the frequency.
    noise = torch.stack([ones, lens / 10, -(3 * radius + 0.15).log()], 1)
    return torch.cat([overall, sectors, octaves, noise], 1)


def _prior(like: Tensor, flexible: bool) -> tuple[Tensor, Tensor]:
    """The mean and the precision of each parameter's Gaussian prior."""
    mean = [0, _MEAN_SLOPE, _MEAN_LENS, *[0] * (_SECTORS + _OCTAVES), 0, 0, 0]
    octaves = [1e-4 if flexible else 1e3] * _OCTAVES
    precision = [0, 0.03, 1.0, *[1e-3] * _SECTORS, *octaves, 0, 3e-4, 1e-3]
    return like.new_tensor(mean), like.new_tensor(precision)


def _parts(parameters: Tensor, terms: Tensor, laplacian: Tensor) -> tuple[Tensor, Tensor]:
    scene = (parameters[:, :_NOISE] @ terms[:, :_NOISE].T).clamp_max(30).exp()
    noise = (parameters[:, _NOISE:] @ terms[:, _NOISE:].T).clamp_max(30).exp()
    return scene, noise * laplacian + _FLOOR


@lru_cache(8)
def _cells(grid: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Each frequency's cell, and each cell's count. Cells double in width with each octave."""
    rows, columns = grid_frequencies(torch.empty(0), grid)
    rows, columns = (rows * grid[0]).round(), (columns * grid[1]).round()
    distance = torch.hypot(rows, columns)
    level = (distance / _RESOLUTION).clamp_min(1).log2().floor()
    row, column = (((along + grid[0]) / 2**level).long() for along in (rows, columns))
    keys = 1 + (level.long() * 2 * grid[0] + row) * 2 * sum(grid) + column
    return (keys * (distance > 2.5)).flatten().unique(return_inverse=True, return_counts=True)[1:]


def _taper(length: int, like: Tensor) -> Tensor:
    """One, but for a smooth fall over the last eighth at each end."""
    places = (torch.arange(length, device=like.device) + 0.5) / length
    return (8 * places.minimum(1 - places)).clamp_max(1).mul(math.pi / 2).sin().square()
