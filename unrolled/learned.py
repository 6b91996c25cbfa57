"""Networks that are called like the tasks: a learned prior around the task's own model."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal, cast

import torch
from torch import Tensor, nn

import torchtv
from torchtv import Tiles
from torchtv.extend import (
    Grouping,
    Physics,
    Prior,
    as_finite,
    is_mapped,
    keywords_for,
    one_by_one,
    one_of,
    whole,
)
from torchtv.operators import Operator
from torchtv.typing import Array, ArrayLike, Basis, Boundary, Pattern, Psf, SamplingBoundary
from unrolled.camera import CameraPrior
from unrolled.general import GeneralPrior
from unrolled.general_rule import General
from unrolled.guard import Guard
from unrolled.prior import Initial, LearnedPrior
from unrolled.rule import Priors

_SIDE, _REACH = 512, 48  # of a tile; and the pixels beyond which the filters have no visible effect
_KINDS = {1: "grey", 3: "colour"}
_HELPERS: dict[str, Callable[[], nn.Module]] = {"grouping": Grouping, "guard": Guard}
_FAR_START = Initial(errors=(0.3, 0.05), stiffness=0.5, fits_first=True)


class Learned(nn.Module):
    """A task's model, with a `LearnedPrior` in place of its regulariser and its solver.

    It takes images, missing samples and `tile` as the task does. A given `sigma` is one number, or
    one for each image, and stands for white Gaussian noise. `priors` holds a "grey" prior, a
    "colour" one or both. The grey one serves any number of channels. A "general" one stands alone,
    and also takes complex images or volumes.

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

    @property
    def ndim(self) -> int:
        """2, or 3 for a net that restores volumes."""
        return cast(GeneralPrior, self.priors["general"]).ndim if "general" in self.priors else 2

    def add_prior(self, channels: int, width: int, steps: int) -> None:
        """Give the net an untrained prior for images of 1 or 3 channels."""
        if channels not in _KINDS or (channels, self.task) == (1, "demosaic"):
            raise ValueError(f"channels must be 1 or 3, and 3 to demosaic, not {channels!r}")
        width, steps = whole(width, "width"), whole(steps, "steps")
        for name in [name for name, prior in self.priors.items() if isinstance(prior, Prior)]:
            del self.priors[name]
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
            elif "schedule" in own:  # the shipped prior, which is one network under both names
                with_bayer = any(key.startswith("bayer.") for key in own)
                self.priors[name] = _shipped_prior(self) or Prior(with_bayer=with_bayer)
            elif name in _KINDS.values():
                self.add_prior(1 if name == "grey" else 3, width, count(f"priors.{name}."))
            elif name == "general":
                self.priors[name] = GeneralPrior.shaped_as(own)
            elif name == "camera":
                counts = (count(f"priors.camera.scales.{depth}.") for depth in itertools.count())
                self.priors[name] = CameraPrior(width, list(itertools.takewhile(bool, counts)))
            elif name in _HELPERS:
                self.priors[name] = _HELPERS[name]()
        self.priors.train(self.training)
        if kept:
            self.priors.to(like)


def run_task(net: Learned, data: object, *inputs: object, **keywords: Any) -> Any:
    """The net's task, with the net's priors as its rule."""
    if (tile := keywords.get("tile")) is not None:
        tiles, psf = tile if isinstance(tile, Tiles) else Tiles(tile), keywords.get("psf")
        blur = 0 if psf is None or callable(psf) else max(as_finite(psf, "psf").shape[-2:])
        overlap = _REACH + 2 * blur if tiles.overlap is None else tiles.overlap
        keywords["tile"] = replace(tiles, size=tiles.size or _SIDE, overlap=overlap)
    if (prior := _shipped_prior(net)) is None:
        kind = General if "general" in net.priors else Priors
        rule = kind(net.priors, net.task, is_tiled=tile is not None)
        keywords |= {"weight": rule, "tol": 0, "max_iter": 1}
    else:
        is_grouped = "grouping" in net.priors and not net.training
        finish = net.priors["grouping"] if is_grouped else None
        is_blind = net.task == "denoise" and keywords.get("sigma") is None
        keywords |= keywords_for(prior, searches=is_blind, finish=finish)
    task = getattr(torchtv, net.task).__wrapped__  # a net may be autocast, and traced as it is
    with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(data, Tensor)):
        result = task(data, *inputs, **keywords)
    if prior is None or not (isinstance(result, Tensor) and result.requires_grad):
        return result
    # Filters for other kinds of image get a gradient of 0, and not None, as a loop may expect.
    return result + (0 * torch.stack([p.flatten()[0] for p in prior.parameters()]).sum()).to(result)


class Denoiser(Learned):
    """`net(image, sigma=None)`, as `torchtv.denoise`. With no `sigma`, the noise is estimated.

    A stored net may have a "camera" prior, which then takes noise that is coarser than a pixel.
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
        own = {"sigma": sigma, "channel_axis": channel_axis, "confidence": confidence}
        return run_task(self, image, tile=tile, ndim=self.ndim, **own)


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
        own = {"sigma": sigma, "channel_axis": channel_axis, "confidence": confidence}
        boundary = "unknown" if tile else boundary
        return run_task(self, image, psf=psf, boundary=boundary, tile=tile, ndim=self.ndim, **own)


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
        own = {"sigma": sigma, "channel_axis": channel_axis, "confidence": confidence}
        return run_task(self, mosaic, pattern, tile=tile, **own)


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
        own = {"sigma": sigma, "channel_axis": channel_axis, "confidence": confidence}
        grid = {"basis": basis, "boundary": boundary, "zoom": zoom, "per_image": per_image}
        return run_task(self, values, positions, shape, psf=psf, **grid, **own)


class Restorer(Learned):
    """`net(data, operator, sigma=None)`, as `torchtv.restore`, for real or complex data.

    With no `sigma`, it is that of a deepinv physics' Gaussian noise. Else it is estimated, which
    takes longer than the net. For photon counts, give `noise="poisson"` and `gain`.
    """

    task = "restore"

    def forward(
        self,
        data: ArrayLike,
        operator: Operator | Physics,
        *,
        sigma: ArrayLike | None = None,
        noise: Literal["gaussian", "poisson"] = "gaussian",
        gain: ArrayLike | None = None,
        ndim: int | None = None,
        channel_axis: int | None = None,
        confidence: ArrayLike | None = None,
    ) -> Array:
        one_of(noise, ("gaussian", "poisson"), "noise")
        if "general" not in self.priors:  # the shipped prior takes both
            ndim = ndim or (3 if getattr(data, "ndim", None) == 5 else 2)
        elif (ndim := ndim or self.ndim) != self.ndim:
            raise ValueError(f"this net was made with ndim={self.ndim}, not {ndim}")
        if sigma is None and noise == "gaussian":
            sigma = getattr(getattr(operator, "noise_model", None), "sigma", None)
        levels = {"sigma": sigma, "noise": noise, "gain": gain}
        own = {"ndim": ndim, "channel_axis": channel_axis, "confidence": confidence}
        return run_task(self, data, operator, **levels, **own)


NETWORKS: dict[str, type[Learned]] = {
    network.task: network for network in (Denoiser, Deblurrer, Demosaicker, Resampler, Restorer)
}


def untrained(
    task: str, channels: int | None = None, *, width: int = 48, steps: int = 5, ndim: int = 2
) -> Learned:
    """A new net for "denoise", "deblur", "demosaic", "resample" or "restore", with random filters.

    Args:
        channels: How many it restores together; by default 3 to demosaic, and else 1, which takes
            any number one by one. It is 1 or 3, but any number for "restore" and for volumes.
        width: Filters in each bank.
        steps: Stages of the prior, each followed by a data step.
        ndim: 3 to denoise, deblur or restore volumes.
    """
    net = NETWORKS[one_of(task, NETWORKS, "task")]()
    channels = (3 if task == "demosaic" else 1) if channels is None else channels
    if ndim not in ((2,) if task in ("demosaic", "resample") else (2, 3)):
        raise ValueError(f"ndim must be 2, or 3 to denoise, deblur or restore, not {ndim!r}")
    if task == "restore" or ndim == 3:
        sizes = whole(channels, "channels"), whole(width, "width"), whole(steps, "steps")
        net.priors["general"] = GeneralPrior(*sizes, ndim)
    else:
        net.add_prior(channels, width, steps)
    return net


def _shipped_prior(net: Learned) -> Prior | None:
    return next((prior for prior in net.priors.values() if isinstance(prior, Prior)), None)


def _follow_the_stored(net: Learned, state: Mapping[str, Tensor], prefix: str, *_: object) -> None:
    if net.is_shipped:
        own = {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
        if any(key.startswith("priors.") for key in own):
            net.take_shape_of(own)


def _shapes(state: Mapping[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in state.items()}
