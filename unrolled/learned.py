"""Networks that are called like the tasks: a learned prior around the task's own model."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, cast

import torch
from torch import Tensor, nn

from torchtv import Problem, models
from torchtv.extend import (
    Job,
    Layout,
    Options,
    as_finite,
    data_step,
    estimate_scattered_sigma,
    is_mapped,
    one_by_one,
    one_of,
    take_image,
    take_samples,
    whole,
)
from torchtv.operators import Mosaic
from torchtv.typing import Array, ArrayLike, Basis, Boundary, Pattern, Psf, SamplingBoundary
from unrolled.prior import Initial, LearnedPrior

_KINDS = {1: "grey", 3: "colour"}
_FAR_START = Initial(errors=(0.3, 0.05), stiffness=0.5, fits_first=True)
_OPPONENT = ((1.0, 1.0, 1.0), (1.0, 0.0, -1.0), (1.0, -2.0, 1.0))


class Learned(nn.Module):
    """A task's model, with a `LearnedPrior` in place of its regulariser and its solver.

    It takes images as the task does, and gives them back in the same container, layout and float
    type. The noise is Gaussian and white; `sigma` is one number, or one for each image. `priors`
    holds a "grey" prior, a "colour" one or both. The grey one serves any number of channels.
    """

    task: ClassVar[str]
    _initial: ClassVar[Initial] = Initial(errors=(0.02, 0.02), stiffness=10.0, fits_first=False)

    def __init__(self) -> None:
        super().__init__()
        self.priors = nn.ModuleDict()

    def __call__(self, *args: object, **kwargs: object) -> Any:
        call = super().__call__
        return one_by_one(call, args, kwargs) if is_mapped(args, kwargs) else call(*args, **kwargs)

    def add_prior(self, channels: int, width: int, steps: int) -> None:
        """Give the net an untrained prior for images of 1 or 3 channels."""
        if channels not in _KINDS or (channels, self.task) == (1, "demosaic"):
            raise ValueError(f"channels must be 1 or 3, and 3 to demosaic, not {channels!r}")
        width, steps = whole(width, "width"), whole(steps, "steps")
        self.priors[_KINDS[channels]] = LearnedPrior(channels, width, steps, self._initial)

    def sizes(self) -> list[tuple[int, int, int]]:
        """The channels, width and steps of each prior."""
        return [cast(LearnedPrior, prior).size for prior in self.priors.values()]

    def _run(
        self, job: Job, layout: Layout, *, mixable: bool = True, origin: tuple[int, int] = (0, 0)
    ) -> Array:
        """Restore a job's data. It is `mixable` if the operator treats all channels alike."""
        data = job.data
        if data.is_complex():
            raise TypeError(f"the learned {self.task} needs real data: use torchtv.{self.task}")
        if len(data) == 0:  # one blank image tells the shape of the result
            blank = job.model(data.new_zeros(1, *data.shape[1:]), weight=0.0)
            return layout.give(blank.output(blank.start)[:0])
        # A grey prior does far better on luminance and two chrominances than on R, G and B.
        turned = mixable and data.shape[1] == 3 and "colour" not in self.priors
        with torch.set_grad_enabled(torch.is_grad_enabled() and not layout.is_numpy):
            problem = job.model(_turn(data) if turned else data, weight=0.0)
            result = problem.output(self._restore(problem, _sigma(job), origin))
            return layout.give(_turn(result, back=True) if turned else result)

    def _restore(self, problem: Problem, sigma: Tensor, origin: tuple[int, int]) -> Tensor:
        start, step = problem.start, data_step(problem)
        _, channels, *size = start.shape
        sigma = sigma.reshape(-1, 1, 1, 1)
        if channels == 3 and "colour" in self.priors:
            return self.priors["colour"](start, sigma, step, origin)
        if "grey" not in self.priors:
            raise ValueError(f"this net restores images of 3 channels, not of {channels}")
        planes, sigmas = start.reshape(-1, 1, *size), sigma.repeat_interleave(channels, 0)
        return self.priors["grey"](planes, sigmas, step).reshape(start.shape)


class Denoiser(Learned):
    """`net(image, sigma=None)`, as `torchtv.denoise`. `sigma` is estimated if not given."""

    task = "denoise"

    def forward(
        self, image: ArrayLike, *, sigma: ArrayLike | None = None, channel_axis: int | None = None
    ) -> Array:
        data, layout = take_image(image, "image", 2, channel_axis)
        return self._run(Job(data, models.denoising, Options(sigma=sigma)), layout)


class Deblurrer(Learned):
    """`net(image, psf, sigma=None)`, as `torchtv.deblur`. `sigma` is estimated if not given."""

    task = "deblur"
    _initial = _FAR_START

    def forward(
        self,
        image: ArrayLike,
        psf: Psf,
        *,
        sigma: ArrayLike | None = None,
        boundary: Boundary = "unknown",
        channel_axis: int | None = None,
    ) -> Array:
        data, layout = take_image(image, "image", 2, channel_axis)
        model = partial(models.deblurring, psf=psf, boundary=boundary)
        job = Job(data, model, Options(sigma=sigma), psf=psf)
        return self._run(job, layout, mixable=_is_achromatic(psf))


class Demosaicker(Learned):
    """`net(mosaic, pattern, sigma=None)`, as `torchtv.demosaic`. No `sigma` means no noise."""

    task = "demosaic"

    def forward(
        self,
        mosaic: ArrayLike,
        pattern: Pattern,
        *,
        sigma: ArrayLike | None = None,
        channel_axis: int | None = None,
    ) -> Array:
        data, layout = take_image(mosaic, "mosaic", 2, channel_axis)
        sensor = pattern if isinstance(pattern, Mosaic) else Mosaic(pattern)
        model = partial(models.demosaicing, pattern=sensor)
        # With blocks that begin on red, the prior sees the four Bayer phases as one.
        red = sensor.sensitivities[0]
        origin = divmod(int(red.argmax()), red.shape[1])
        job = Job(data, model, Options(sigma=0.0 if sigma is None else sigma))
        return self._run(job, layout, origin=origin)


class Resampler(Learned):
    """`net(values, positions, shape, sigma=None)`, as `torchtv.resample`."""

    task = "resample"
    _initial = _FAR_START

    def forward(
        self,
        values: ArrayLike,
        positions: ArrayLike,
        shape: Sequence[int],
        *,
        sigma: ArrayLike | None = None,
        psf: Psf | None = None,
        basis: Basis = "spline",
        boundary: SamplingBoundary = "unknown",
        zoom: float = 1,
        per_image: bool = False,
        channel_axis: int | None = None,
    ) -> Array:
        data, positions, layout = take_samples(values, positions, per_image, channel_axis)
        groups = positions if per_image else positions[None]
        sampler = partial(models.resampling, positions=positions, basis=basis, per_image=per_image)
        model = partial(sampler, shape=shape, psf=psf, boundary=boundary, zoom=zoom)

        def estimate() -> Tensor:
            return estimate_scattered_sigma(data.flatten(2), groups.flatten(1, -2))

        job = Job(data, model, Options(sigma=sigma), estimate_sigma=estimate)
        return self._run(job, layout, mixable=_is_achromatic(psf))


NETWORKS: dict[str, type[Learned]] = {
    network.task: network for network in (Denoiser, Deblurrer, Demosaicker, Resampler)
}


def untrained(
    task: str, channels: int | None = None, *, width: int = 48, steps: int = 5
) -> Learned:
    """A new net for "denoise", "deblur", "demosaic" or "resample", with random filters.

    Args:
        channels: 1 or 3; by default 3 to demosaic and 1 otherwise.
        width: Filters in each bank.
        steps: Stages of the prior, each followed by a data step.
    """
    net = NETWORKS[one_of(task, NETWORKS, "task")]()
    net.add_prior((3 if task == "demosaic" else 1) if channels is None else channels, width, steps)
    return net


def _sigma(job: Job) -> Tensor:
    """Each image's sigma, checked or estimated as by the tasks, but keeping its gradient."""
    sigma, given = job.sigma(), job.options.sigma
    return given.to(sigma).flatten().expand_as(sigma) if isinstance(given, Tensor) else sigma


def _is_achromatic(psf: Psf | None) -> bool:
    if psf is None or callable(psf):
        return not isinstance(psf, nn.Module)
    return as_finite(psf, "psf").shape[-3:-2] in ((), (1,))


def _turn(x: Tensor, *, back: bool = False) -> Tensor:
    """Rotate three channels to or from opponent colours, which leaves white noise white."""
    rotation = nn.functional.normalize(x.new_tensor(_OPPONENT), dim=1)
    columns = rotation if back else rotation.T
    shape = (3, *[1] * (x.ndim - 2))
    return sum((x[:, c, None] * columns[c].view(shape) for c in range(3)), torch.zeros_like(x))
