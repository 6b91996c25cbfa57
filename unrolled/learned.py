"""Networks that are called like the tasks: a learned prior around the task's own model."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchtv import Problem, Tiles, models
from torchtv.extend import (
    Job,
    Layout,
    Options,
    as_finite,
    checked_confidence,
    data_step,
    estimate_noise,
    fill_by_phase,
    fill_with_mean,
    in_transform,
    is_mapped,
    one_by_one,
    one_of,
    prepared,
    take_image,
    take_samples,
    whole,
    with_scattered_noise,
)
from torchtv.operators import Mosaic
from torchtv.typing import Array, ArrayLike, Basis, Boundary, Pattern, Psf, SamplingBoundary
from unrolled.camera import CameraPrior, camera_inputs
from unrolled.grouping import Grouping
from unrolled.guard import Guard
from unrolled.prior import Initial, LearnedPrior
from unrolled.tiles import Windows

Pixel = tuple[int, int]

_KINDS = {1: "grey", 3: "colour"}
_HELPERS: dict[str, Callable[[], nn.Module]] = {"grouping": Grouping, "guard": Guard}
_FAR_START = Initial(errors=(0.3, 0.05), stiffness=0.5, fits_first=True)
_OPPONENT = ((1.0, 1.0, 1.0), (1.0, 0.0, -1.0), (1.0, -2.0, 1.0))


class Learned(nn.Module):
    """A task's model, with a `LearnedPrior` in place of its regulariser and its solver.

    It takes images, missing samples and `tile` as the task does. A given `sigma` is one number, or
    one for each image, and stands for white Gaussian noise. `priors` holds a "grey" prior, a
    "colour" one or both. The grey one serves any number of channels.

    In evaluation mode a call keeps no activations, and a backward pass computes them again.
    """

    task: ClassVar[str]
    is_shipped = False
    """Whether `pretrained` made it. It then loads what any release's net of that name stored."""

    _initial: ClassVar[Initial] = Initial(errors=(0.02, 0.02), stiffness=10.0, fits_first=False)

    def __init__(self) -> None:
        super().__init__()
        self.priors = nn.ModuleDict()
        self.register_load_state_dict_pre_hook(_follow_the_stored)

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
        return [prior.size for prior in self.priors.values() if isinstance(prior, LearnedPrior)]

    def take_shape_of(self, state: Mapping[str, Tensor]) -> None:
        """Make the priors those that a `state_dict` holds. Those that fit it already are kept."""

        def count(stages: str) -> int:
            return sum(key.startswith(stages) and key.endswith("thresholds") for key in state)

        like, kept = next(self.parameters(), torch.zeros(())), dict(self.priors.items())
        self.priors = nn.ModuleDict()
        names = [key.split(".")[1] for key in state if key.startswith("priors.")]
        for name in dict.fromkeys([*(name for name in kept if name in names), *names]):
            own = {
                k.split(".", 2)[2]: v for k, v in state.items() if k.startswith(f"priors.{name}.")
            }
            width = max((v.numel() for k, v in own.items() if k.endswith("thresholds")), default=1)
            if name in kept and _shapes(kept[name].state_dict()) == _shapes(own):
                self.priors[name] = kept[name]
            elif name in _KINDS.values():
                self.add_prior(1 if name == "grey" else 3, width, count(f"priors.{name}."))
            elif name == "camera":
                counts = (count(f"priors.camera.scales.{depth}.") for depth in itertools.count())
                self.priors[name] = CameraPrior(width, list(itertools.takewhile(bool, counts)))
            elif name in _HELPERS:
                self.priors[name] = _HELPERS[name]()
        self.priors.train(self.training)
        if kept:
            self.priors.to(like)

    def _run(
        self,
        job: Job,
        layout: Layout,
        name: str,
        tile: Tiles | int | None = None,
        origin: Pixel = (0, 0),
        positions: Tensor | None = None,
    ) -> Array:
        if job.data.is_complex():
            raise TypeError(f"the learned {self.task} needs real data: use torchtv.{self.task}")
        if len(job.data) == 0:  # one blank image tells the shape of the result
            blank = job.model(job.data.new_zeros(1, *job.data.shape[1:]), weight=0.0)
            return layout.give(blank.output(blank.start)[:0])
        with torch.set_grad_enabled(torch.is_grad_enabled() and not layout.is_numpy):
            job = prepared(job, layout, name)
            job = job if positions is None else with_scattered_noise(job, positions)
            job = job.with_options(confidence=checked_confidence(job.options.confidence, job.data))
            reach = 0 if job.psf is None or tile is None else max(job.kernels().shape[-2:])
            windows = Windows.of(job, tile, reach)
            restore = self._restorer(windows, origin)
            is_traced = in_transform() or torch.compiler.is_compiling()
            if torch.is_grad_enabled() and not (self.training or is_traced):
                restore = partial(checkpoint, restore, use_reentrant=False)
            return layout.give(windows.joined(restore))

    def _restorer(
        self, windows: Windows, origin: Pixel, sigma: Tensor | None = None
    ) -> Callable[[Job], Tensor]:
        """What to do with each window, given what the whole image says."""
        whole = windows.job
        sigma = (_sigma(whole) if sigma is None else sigma).reshape(-1, 1, 1, 1)
        # A grey prior does far better on luminance and two chrominances than on R, G and B.
        turned = whole.data.shape[1] == 3 and "colour" not in self.priors and _is_achromatic(whole)

        def problem_of(job: Job) -> Problem:
            data = _turn(job.data) if turned else job.data
            return job.model(data, weight=0.0, confidence=job.options.confidence)

        variance = windows.variance(lambda job: (own := problem_of(job)).output(own.start))

        def restore(job: Job) -> Tensor:
            problem = problem_of(job)
            result = problem.output(
                self._restore(problem, sigma.to(job.data.device), origin, variance)
            )
            return _turn(result, back=True) if turned else result

        return restore

    def _restore(
        self, problem: Problem, sigma: Tensor, origin: Pixel, variance: Tensor | None
    ) -> Tensor:
        start, step = problem.start, data_step(problem, thorough="guard" in self.priors)

        def run(
            kind: str, x: Tensor, sigma: Tensor, origin: Pixel, variance: Tensor | None
        ) -> Tensor:
            sigma = self.priors["guard"](sigma, x, variance) if "guard" in self.priors else sigma
            return self.priors[kind](x, sigma, step, origin, variance)

        _, channels, *size = start.shape
        if channels == 3 and "colour" in self.priors:
            return run("colour", start, sigma, origin, variance)
        if "grey" not in self.priors:
            raise ValueError(f"this net restores images of 3 channels, not of {channels}")
        planes, sigmas = start.reshape(-1, 1, *size), sigma.repeat_interleave(channels, 0)
        variance = None if variance is None else variance.reshape(-1, 1, 1, 1)
        result = run("grey", planes, sigmas, (0, 0), variance)
        if "grouping" in self.priors and not self.training:
            trust = problem.distance.confidence
            noisy = start if trust is None else start.where(trust > 0, result.view_as(start))
            result = self.priors["grouping"](noisy.reshape(planes.shape), result, sigmas)
        return result.reshape(start.shape)


class Denoiser(Learned):
    """`net(image, sigma=None)`, as `torchtv.denoise`. With no `sigma`, the noise is estimated.

    A "camera" prior, if it has one, then takes the images whose noise is coarser than a pixel.
    """

    task = "denoise"

    def forward(
        self,
        image: ArrayLike,
        *,
        sigma: ArrayLike | None = None,
        channel_axis: int | None = None,
        confidence: ArrayLike | None = None,
        tile: Tiles | int | None = None,
    ) -> Array:
        data, layout = take_image(image, "image", 2, channel_axis, allow_nan=True)
        job = Job(data, models.denoising, Options(sigma=sigma, confidence=confidence))
        return self._run(job, layout, "image", tile)

    def _restorer(
        self, windows: Windows, origin: Pixel, sigma: Tensor | None = None
    ) -> Callable[[Job], Tensor]:
        whole = windows.job
        if whole.options.sigma is not None or "camera" not in self.priors:
            return super()._restorer(windows, origin)
        noise = estimate_noise(whole.data, whole.known)
        on_white = super()._restorer(windows, origin, noise.sigma.to(whole.data))
        if noise.grain is None:
            return on_white
        is_coarse = noise.grain.variance[..., None, None] > 0

        def restore(job: Job) -> Tensor:
            result = self.priors["camera"](*camera_inputs(noise, job.data))
            if result.shape != job.data.shape:
                result = result.mean(1).view_as(job.data)
            if is_coarse.all():
                return result
            return torch.where(is_coarse.to(result.device), result, on_white(job))

        return restore


class Deblurrer(Learned):
    """`net(image, psf, sigma=None)`, as `torchtv.deblur`. `sigma` is estimated if not given.

    In tiles the boundary is always taken as unknown.
    """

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
        confidence: ArrayLike | None = None,
        tile: Tiles | int | None = None,
    ) -> Array:
        if tile is not None and isinstance(psf, nn.Module):
            raise TypeError(f"tiles need one psf for the whole image, not a {type(psf).__name__}")
        data, layout = take_image(image, "image", 2, channel_axis, allow_nan=True)
        model = partial(models.deblurring, psf=psf, boundary="unknown" if tile else boundary)
        job = Job(data, model, Options(sigma=sigma, confidence=confidence), psf=psf)
        return self._run(job, layout, "image", tile)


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
        confidence: ArrayLike | None = None,
        tile: Tiles | int | None = None,
    ) -> Array:
        data, layout = take_image(mosaic, "mosaic", 2, channel_axis, allow_nan=True)
        sensor = pattern if isinstance(pattern, Mosaic) else Mosaic(pattern)
        model, period = partial(models.demosaicing, pattern=sensor), sensor.sensitivities.shape[1:]
        options = Options(sigma=0.0 if sigma is None else sigma, confidence=confidence)
        job = Job(data, model, options, period=tuple(period), fill=partial(fill_by_phase, period))
        # With blocks that begin on red, the prior sees the four Bayer phases as one.
        origin = divmod(int(sensor.sensitivities[0].argmax()), period[1])
        return self._run(job, layout, "mosaic", tile, origin)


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
        confidence: ArrayLike | None = None,
    ) -> Array:
        data, positions, layout = take_samples(values, positions, per_image, channel_axis)
        groups = positions if per_image else positions[None]
        sampler = partial(models.resampling, positions=positions, basis=basis, per_image=per_image)
        model = partial(sampler, shape=shape, psf=psf, boundary=boundary, zoom=zoom)
        options = Options(sigma=sigma, confidence=confidence)
        job = Job(data, model, options, is_image=False, psf=psf, fill=fill_with_mean)
        return self._run(job, layout, "values", positions=groups)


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


def _follow_the_stored(net: Learned, state: Mapping[str, Tensor], prefix: str, *_: object) -> None:
    if net.is_shipped:
        own = {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
        if any(key.startswith("priors.") for key in own):
            net.take_shape_of(own)


def _shapes(state: Mapping[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in state.items()}


def _is_achromatic(job: Job) -> bool:
    """Whether all channels are seen alike, so that they may be mixed."""
    psf, trust = job.psf, job.options.confidence
    if isinstance(trust, Tensor) and trust.shape[1] > 1:
        return False
    if psf is None or callable(psf):
        return not isinstance(psf, nn.Module)
    return as_finite(psf, "psf").shape[-3:-2] in ((), (1,))


def _turn(x: Tensor, *, back: bool = False) -> Tensor:
    """Rotate three channels to or from opponent colours, which leaves white noise white."""
    rotation = nn.functional.normalize(x.new_tensor(_OPPONENT), dim=1)
    columns = rotation if back else rotation.T
    shape = (3, *[1] * (x.ndim - 2))
    return sum((x[:, c, None] * columns[c].view(shape) for c in range(3)), torch.zeros_like(x))
