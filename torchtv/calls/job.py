"""One call of a task: its data, its model and its options, ready to be solved at any weight."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from torchtv._base.tensors import as_finite, real_dtype
from torchtv.calls.options import Options
from torchtv.models.deblurring import normalised_psf
from torchtv.noise.estimate import estimate_noise
from torchtv.operators import VaryingBlur
from torchtv.operators.base import check_broadcast
from torchtv.problem import Problem
from torchtv.solvers import Solution, driver, resolve_solver
from torchtv.typing import Psf


@dataclass(frozen=True)
class Job:
    """What a weight rule works with. Rules ask for these traits, and never for the task's name.

    Attributes:
        data: The measurements, `(B, C, ...)`. Missing ones hold finite stand-ins.
        model: `model(data, weight=..., **keywords)` gives the problem.
        is_image: Whether the data is itself an image on a grid.
        period: The shifts under which the model acts alike, so that a window can stand for the
            whole; None if there are none.
        blurs_only: Whether each sample is one pixel of the result, at most blurred.
        psf: The blur that the model undoes, as the caller gave it.
        psf_error: For an estimated psf, each image's noise that stands for its error, over the
            image's contrast.
        exact_without_sigma: Whether automatic weights take `sigma=None` to mean no noise.
        estimate_sigma: The noise level of data that is not an image.
        locate: Takes a map on the result's grid to the samples, where they lie on no grid.
        fill: `fill(data, known)` makes the stand-ins; by default from the pixels around.
        offset: A level that was taken from the data, and is added to the result.
        known: False at the missing samples, whose confidence is 0; None if there are none.
        dark_level: The camera's offset, if the data still holds it; None if it is to be found.
        to_rgb: The matrix that makes colours of the three unknown channels, if they are not RGB.
        is_separable: Whether the model holds nothing for each image but the `psf` and `bending`
            that a `partial` binds, so that each image of the batch can be a job of its own.
        fills_voids: Whether the result matters where samples are missing.
    """

    data: Tensor
    model: Callable[..., Problem]
    options: Options
    _: dataclasses.KW_ONLY
    is_image: bool = True
    period: tuple[int, ...] | None = None
    blurs_only: bool = False
    psf: Psf | None = None
    psf_error: Tensor | None = None
    exact_without_sigma: bool = False
    estimate_sigma: Callable[[], Tensor] | None = None
    locate: Callable[[Tensor], Tensor] | None = None
    fill: Callable[[Tensor, Tensor], Tensor] | None = None
    known: Tensor | None = None
    offset: float = 0.0
    dark_level: float | None = 0.0
    is_separable: bool = False
    to_rgb: Tensor | None = None
    fills_voids: bool = True

    @property
    def is_denoising(self) -> bool:
        """Whether each pixel of the result has a noisy sample of its own, but for a few."""
        return self.blurs_only and self.psf is None and not self.exact_without_sigma

    @property
    def is_noise_free(self) -> bool:
        """Whether the caller said, or left it to be understood, that the samples are exact."""
        sigma = self.options.sigma
        is_unsaid = self.options.gain is None and self.options.noise != "rician"
        return self.exact_without_sigma and (
            is_unsaid if sigma is None else not as_finite(sigma, "sigma").any()
        )

    def kernels(self) -> Tensor:
        """The psf of a job on images, or each one of a `VaryingBlur`, scaled to sum to one."""
        assert self.psf is not None
        psf = self.psf.psfs if isinstance(self.psf, VaryingBlur) else self.psf
        return normalised_psf(psf, self.data).detach()

    def with_options(self, **changes: object) -> "Job":
        return dataclasses.replace(self, options=dataclasses.replace(self.options, **changes))  # type: ignore[arg-type]

    def problem(self, weight: Any, **keywords: Any) -> Problem:
        """The model at this weight, with the call's keywords unless others are given."""
        if self.options.noise == "rician" and self.options.sigma is None:
            keywords = {"sigma": self.sigma()} | keywords
        return self.model(self.data, weight=weight, **self.options.model() | keywords)

    def solve(self, problem: Problem, state: Any = None, **settings: Any) -> Solution:
        """Run the call's solver, with the call's settings unless others are given."""
        chosen = dataclasses.replace(self.options.settings(), **settings)
        solver = resolve_solver(self.options.solver, problem, fixed=chosen.tol == 0)
        init = cast(Tensor | None, self.options.init) if state is None else None
        start = None if init is None else _unknowns(problem, init, self.offset)
        return driver.solve(solver, problem, chosen, state, start)

    def given(self, name: str) -> Tensor | None:
        """The option `sigma` or `gain` as one constant for each image, if it was given."""
        value = getattr(self.options, name)
        if value is None:
            return None
        tensor = (
            as_finite(value, name).detach().to(self.data.device, real_dtype(self.data)).flatten()
        )
        if len(tensor) not in (1, len(self.data)) or (tensor < 0).any():
            raise ValueError(
                f"{name} must be a number from 0 up, or one for each image, not {value}"
            )
        return tensor.expand(len(self.data))

    @torch.no_grad()
    def sigma(self) -> Tensor:
        """The noise's standard deviation for each image: as given, or else estimated."""
        if (given := self.given("sigma")) is not None:
            return given
        if self.estimate_sigma:
            return self.estimate_sigma().to(real_dtype(self.data))
        # Blurred texture mimics a correlated noise.
        noise = estimate_noise(self.data, self.known, white=self.psf is not None)
        return noise.sigma.to(real_dtype(self.data))


def _unknowns(problem: Problem, init: Tensor, offset: float) -> Tensor:
    """The problem's start, with `init` in the part that makes the result."""
    output = problem.output
    own = output(problem.start)
    if init.is_complex() and not own.is_complex():
        raise TypeError("init is complex, but the result is real")
    check_broadcast("init of shape", init.shape, own.shape)
    gram = output(output.adjoint(torch.ones_like(own)))  # a crop or a choice of channels, scaled
    change = (init.to(own) - offset - own) / torch.where(gram == 0, 1, gram)
    return problem.within_bounds(problem.start + output.adjoint(change))


@dataclass(frozen=True)
class Outcome:
    """A solution, with what was chosen on the way to it."""

    solution: Solution
    weight: Tensor | None
    sigma: Tensor | None = None
    extras: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Further fields of `Info`."""

    settings: dict[str, object] = dataclasses.field(default_factory=dict)
    """The task's keywords that repeat the solution with no search. A tensor is `(B,)` or a map
    with the axes of the models."""


class WeightRule:
    """A way to settle how much to smooth, and with which prior.

    The pipeline calls `choose` on an image or on a sample of it, and then `solve`, of the rule that
    this gave, on the image or on each of its tiles.
    """

    reads_data: ClassVar[bool] = True
    """Whether it chooses by the data's values. No gradient passes through such a choice."""

    is_local: ClassVar[bool] = False
    """Whether it treats any part of an image as it would within the whole, so that tiles can."""

    takes_one_image: ClassVar[bool] = False
    """Whether it must be given a batch's images singly, since they would sway its choice."""

    takes_strength: ClassVar[bool] = False
    """Whether it heeds the call's `strength`."""

    block: ClassVar[int] = 1
    """Tiles begin at multiples of this many of the job's periods."""

    def choose(self, job: Job) -> "WeightRule":
        """The rule, with all that it takes from the whole image settled."""
        return self

    def takes_batch(self, job: Job) -> bool:
        """Whether it can be given this job's images together."""
        return not self.takes_one_image

    def for_image(self, job: Job, index: int) -> "WeightRule":
        """The rule for one image of the job's batch."""
        return self

    def given_weight(self) -> object:
        """The caller's own weight, if the rule holds one. A map is cut along with the data."""
        return None

    def with_given_weight(self, weight: Tensor) -> "WeightRule":
        """The rule with another in place of its `given_weight`."""
        raise NotImplementedError

    def for_tiles(self, scale: float) -> "tuple[WeightRule, int]":
        """The rule for tiles of an image of this range, and the least overlap that it needs."""
        return self, 0

    def solve(self, job: Job) -> Outcome:
        raise NotImplementedError
