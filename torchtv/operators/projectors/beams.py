"""The projectors of parallel and fan beams."""

import copy
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from torchtv._base.memo import Memo
from torchtv._base.tensors import as_finite, checkable, is_fusable, whole
from torchtv.operators.base import Operator
from torchtv.operators.grid import grid_frequencies
from torchtv.operators.lanczos import scaled_to_bound
from torchtv.operators.projectors.rays import Rays
from torchtv.operators.samplers.sampling import as_shape
from torchtv.typing import ArrayLike

if TYPE_CHECKING:
    from torchtv.kernels.projection import Pencils, Shears

_MOST_TURNS = 2  # angles that span more are taken for degrees


def as_angles(angles: ArrayLike) -> Tensor:
    """Check the views' angles, which are in radians."""
    angles = as_finite(angles, "angles")
    if angles.ndim != 1 or not len(angles) or angles.is_complex():
        raise ValueError(
            "angles must be one real number for each view, such as torch.arange(180) * torch.pi / "
            f"180, but has shape {tuple(angles.shape)} and type {angles.dtype}"
        )
    if checkable(angles):
        low, high = (float(end) for end in angles.detach().aminmax())
        if high - low > 2.01 * math.pi * _MOST_TURNS:
            raise ValueError(
                f"angles run from {low:g} to {high:g}, which looks like degrees: give radians, "
                "with numpy.radians(angles). For a scan of many turns, give angles % (2 * pi)"
            )
    return angles


def as_number(value: float | Tensor, name: str) -> Tensor:
    """Check one real number, which may be a parameter."""
    tensor = as_finite(value, name)
    if tensor.numel() != 1 or tensor.is_complex():
        raise ValueError(f"{name} must be one real number, but has shape {tuple(tensor.shape)}")
    return tensor


def check_sinogram(shape: Sequence[int], views: int, detectors: int | None = None) -> None:
    """Refuse a shape that is not `(..., views, detectors)`."""
    last = tuple(shape[-2:])
    if len(last) == 2 and last[0] == views and detectors in (None, last[1]):
        return
    is_swapped = len(last) == 2 and last[1] == views and detectors in (None, last[0])
    hint = "; its last two axes are swapped, as in scikit-image: transpose it" * is_swapped
    if len(shape) == 3 and shape[0] == views and not is_swapped:
        hint = "; this is a stack of projections: swap its first two axes"
    raise ValueError(
        f"a sinogram is (..., angles, detectors), here (..., {views}, {detectors or 'any'}), but "
        f"this one is {tuple(shape)}{hint}"
    )


class Projector(Operator):
    """Maps `(..., H, W)` pixels to `(..., angles, detectors)` integrals along a subclass's rays."""

    angles: Tensor
    center: Tensor

    def __init__(
        self,
        angles: ArrayLike,
        shape: Sequence[int],
        detectors: int | None,
        center: float | Tensor | None,
    ) -> None:
        super().__init__()
        height, width = as_shape(shape)
        self.shape = height, width
        self.detectors = max(self.shape) if detectors is None else whole(detectors, "detectors")
        self._parts = 1
        self.hold("angles", as_angles(angles))
        self.hold("center", as_number(self.detectors // 2 if center is None else center, "center"))

    def _lines(self, angles: Tensor, along: Tensor, /, *others: Tensor) -> tuple[Tensor, Tensor]:
        """Each ray's φ and s, from `(views, 1)` angles and the detectors' places from `center`."""
        raise NotImplementedError

    def _tensors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The rays, which stand for the held tensors: autograd knows the way from them back."""
        angles, center, *others = super()._tensors(x)
        places = torch.arange(self.detectors, dtype=angles.dtype, device=angles.device)
        return self._lines(angles[:, None], (places / self._parts - center).reshape(1, -1), *others)

    def subdivided(self, parts: int) -> Self:
        """The same scanner, with this many rays from each detector to the next."""
        finer = copy.copy(self)
        finer.detectors, finer._parts = parts * self.detectors, parts * self._parts
        finer._memo = Memo()
        return finer

    def apply_forward(self, x: Tensor, directions: Tensor, distances: Tensor) -> Tensor:
        if list(x.shape[-2:]) != list(self.shape):
            raise ValueError(
                f"{type(self).__name__} expected (..., {self.shape[0]}, {self.shape[1]}), but the "
                f"input is {tuple(x.shape)}"
            )
        if x.is_complex():
            parts = [self.apply_forward(part, directions, distances) for part in (x.real, x.imag)]
            return torch.complex(*parts)
        images, layout = x.reshape(-1, *self.shape), (len(directions), self.detectors)
        if not is_fusable(x, directions, distances) or not len(images):
            sums = Rays.of(directions, distances, self.shape).project(images)
            return sums.reshape(*x.shape[:-2], *layout)
        sums = images.new_empty(len(images), math.prod(layout))
        for steep, rays, lengths, fused in self._bundles(directions, distances):
            sums.index_copy_(1, rays, fused.project(images if steep else images.mT) * lengths)
        return sums.reshape(*x.shape[:-2], *layout)

    def apply_adjoint(self, y: Tensor, directions: Tensor, distances: Tensor) -> Tensor:
        check_sinogram(y.shape, len(directions), self.detectors)
        if y.is_complex():
            parts = [self.apply_adjoint(part, directions, distances) for part in (y.real, y.imag)]
            return torch.complex(*parts)
        sums = y.reshape(-1, *y.shape[-2:])
        if not is_fusable(y, directions, distances) or not len(sums):
            images = Rays.of(directions, distances, self.shape).back_project(sums)
            return images.reshape(*y.shape[:-2], *self.shape)
        images = y.new_zeros(len(sums), *self.shape)
        for steep, rays, lengths, fused in self._bundles(directions, distances):
            own = images if steep else images.mT
            values = sums.flatten(1).index_select(1, rays) * lengths
            own += fused.back_project(values, (own.shape[1], own.shape[2]))
        return images.reshape(*y.shape[:-2], *self.shape)

    def held_gradients(
        self, x: Tensor, y: Tensor, directions: Tensor, distances: Tensor
    ) -> tuple[Tensor, Tensor]:
        rays = Rays.of(directions, distances, self.shape)
        turn, shift = rays.derivatives(x.reshape(-1, *self.shape))
        sums = y.reshape(turn.shape).conj()
        return (
            (sums * turn).real.sum_to_size(directions.shape),
            (sums * shift).real.sum_to_size(distances.shape),
        )

    def _bundles(
        self, directions: Tensor, distances: Tensor
    ) -> "list[tuple[bool, Tensor, Tensor, Pencils | Shears]]":
        """The steep rays and the others: their flat indices, their lengths and their kernel."""
        from torchtv.kernels.projection import Pencils, Shears

        def bundles() -> list[tuple[bool, Tensor, Tensor, Pencils | Shears]]:
            rays = Rays.of(directions, distances, self.shape)
            found: list[tuple[bool, Tensor, Tensor, Pencils | Shears]] = []
            for steep, shape in ((True, self.shape), (False, self.shape[::-1])):
                start = rays.middle + shape[1] // 2 - rays.slope * (shape[0] // 2)
                own = (rays.steep == steep).expand(start.shape)
                if not own.any():
                    continue
                fused = (
                    Shears.of(start[own[:, 0]], rays.slope[own[:, 0]], shape)
                    if directions.shape[1] == 1
                    else Pencils(start[own], rays.slope[own])
                )
                lengths = rays.stretch.abs().expand(own.shape)[own]
                found.append((steep, own.flatten().nonzero()[:, 0], lengths, fused))
            return found

        return self._memo.get("bundles", None, [directions, distances], bundles)

    def like_output(self, x: Tensor) -> Tensor:
        return x.new_empty(*x.shape[:-2], len(self.angles), self.detectors)

    @property
    def is_positive(self) -> bool:
        return True

    @property
    def has_ramp(self) -> bool:
        return True

    def squared_norm(self, x: Tensor) -> Tensor:
        """Schur's bound, taken at a few steps of the power method: no entry is negative."""
        lines = [line.detach() for line in self._tensors(x)]

        def bound() -> Tensor:
            image = ratio = lines[0].new_ones(self.shape)
            for _ in range(4):
                product = self.apply_adjoint(self.apply_forward(image, *lines), *lines)
                ratio, image = product / image, (product / (1e-30 + product.amax())).clamp_min(1e-6)
            return _rounded_up(ratio.amax())

        return self._memo.get("norm", None, lines, bound)

    def spectrum(self, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        """The inverse of the ramp, levelled off where single views part, and scaled to a bound."""
        lines, plane = [line.detach() for line in self._tensors(x)], grid[-2:]
        if len(plane) < 2:
            return self.squared_norm(x)

        def profile(like: Tensor) -> Tensor:
            down, across = grid_frequencies(like, plane)
            cycles = max(self.shape) * (down.square() + across.square()).sqrt()
            return (1 + (len(self.angles) / (1 + cycles)).square()).sqrt()

        def normal(image: Tensor) -> Tensor:
            return self.apply_adjoint(self.apply_forward(image, *lines), *lines)

        def factor() -> Tensor:
            one = lines[0].new_zeros(self.shape)
            bound = scaled_to_bound(normal, profile(one), one, plane, quick=True)
            return _rounded_up(bound[0, 0] / profile(one)[0, 0])

        return self._memo.get("spectrum", plane, lines, factor) * profile(x)


def _rounded_up(bound: Tensor) -> Tensor:
    """So that a solver's steps stay put as the geometry moves, and unrolled gradients are exact."""
    return torch.exp2(torch.ceil(16 * torch.log2(1.0001 * bound)) / 16)


class Radon(Projector, batched=True):
    """Parallel projections, from `(..., H, W)` to a sinogram `(..., angles, detectors)`.

    Lengths are in pixels, and detectors are one pixel apart. The axis of rotation goes through the
    pixel `(H // 2, W // 2)`. At the angle 0 the rays run down the columns, as in scikit-image.
    Gradients reach `angles` and `center`.

    Args:
        angles: In radians.
        shape: The image's `(H, W)`.
        detectors: By default its longer side.
        center: The detector coordinate of the axis; by default `detectors // 2`.

    References:
        P. M. Joseph, "An improved algorithm for reprojecting rays through pixel images", IEEE
        Trans. Med. Imaging 1, 1982.
    """

    def __init__(
        self,
        angles: ArrayLike,
        shape: Sequence[int],
        detectors: int | None = None,
        center: float | Tensor | None = None,
    ) -> None:
        super().__init__(angles, shape, detectors, center)

    def _lines(self, angles: Tensor, along: Tensor, /, *_: Tensor) -> tuple[Tensor, Tensor]:
        return angles, along


class FanBeam(Projector, batched=True):
    """Projections from a point onto a flat detector. From far away they are those of `Radon`.

    Lengths are in the image's pixels. At the angle 0 the source is below the image, as in ASTRA.
    Gradients reach `angles`, both distances, `pitch` and `center`.

    Args:
        angles: In radians.
        shape: The image's `(H, W)`.
        detectors: How many there are.
        source_distance: From the axis of rotation to the source.
        detector_distance: From the axis to the detector, on the other side.
        pitch: From one detector to the next.
        center: The detector coordinate of the axis's shadow; by default `detectors // 2`.
    """

    source_distance: Tensor
    detector_distance: Tensor
    pitch: Tensor

    def __init__(
        self,
        angles: ArrayLike,
        shape: Sequence[int],
        detectors: int,
        source_distance: float | Tensor,
        detector_distance: float | Tensor,
        pitch: float | Tensor = 1.0,
        center: float | Tensor | None = None,
    ) -> None:
        super().__init__(angles, shape, detectors, center)
        self.hold("source_distance", source := as_number(source_distance, "source_distance"))
        self.hold("detector_distance", behind := as_number(detector_distance, "detector_distance"))
        self.hold("pitch", pitch := as_number(pitch, "pitch"))
        if checkable(source) and source <= min(self.shape) / 2:
            raise ValueError(
                f"source_distance={source.item():g} puts the source inside the image of "
                f"{self.shape}; distances are in pixels, from the axis of rotation"
            )
        if checkable(behind) and behind < 0:
            raise ValueError(
                f"detector_distance is from the axis, and at least 0, not {behind.item():g}"
            )
        if checkable(pitch) and pitch <= 0:
            raise ValueError(f"pitch must be above 0, not {pitch.item():g}")

    def _lines(self, angles: Tensor, along: Tensor, /, *others: Tensor) -> tuple[Tensor, Tensor]:
        source, behind, pitch = (number.reshape(()) for number in others)
        fan = torch.atan(along * pitch / (source + behind))
        return angles - fan, source * fan.sin()
