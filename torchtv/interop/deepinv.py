"""Operators as deepinv's physics, and total variation as its prior and denoiser."""

from typing import Unpack

import torch
from torch import Tensor

from torchtv import models
from torchtv._base.devices import moved
from torchtv._base.tensors import as_tensor
from torchtv.calls.options import Options, TaskOptions
from torchtv.io.extras import require
from torchtv.operators import Operator
from torchtv.operators.foreign import Physics, as_operator
from torchtv.solvers import resolve_solver
from torchtv.tasks.denoise import denoise

require("deepinv", "deepinv")

import deepinv  # noqa: E402

_FIELD_STEPS = 500


def to_deepinv(operator: Operator, **keywords: object) -> "deepinv.physics.LinearPhysics":
    """The operator as a physics. `keywords` are those of `LinearPhysics`, such as `noise_model`.

    The operator is a submodule, so its parameters move and train with the physics.
    """
    return _Physics(as_operator(operator), **keywords)


def from_deepinv(physics: Physics) -> Operator:
    """A linear physics as an operator, to compose or hand to a model. `restore` takes either."""
    return as_operator(physics)


class _Physics(deepinv.physics.LinearPhysics):
    def __init__(self, operator: Operator, **keywords: object) -> None:
        super().__init__(**keywords)
        self.torchtv_operator = operator

    def A(self, x: Tensor, **_: object) -> Tensor:
        return self.torchtv_operator(x)

    def A_adjoint(self, y: Tensor, **_: object) -> Tensor:
        return self.torchtv_operator.adjoint(y)

    def A_adjoint_A(self, x: Tensor, **_: object) -> Tensor:
        return self.torchtv_operator.normal(x)


class TVPrior(deepinv.optim.Prior):
    """R as an explicit prior on `(B, C, *size)`, whose prox is `denoise`.

    `keywords` are those of `denoise`: `regularizer`, `mu`, `bounds`, `tol` and so on.
    """

    def __init__(self, **keywords: Unpack[TaskOptions]) -> None:
        super().__init__()
        self.explicit_prior = True
        self.options, self.keywords = Options(**keywords), keywords

    def fn(self, x: Tensor, *_: object, **__: object) -> Tensor:
        """R of each image, `(B,)`."""
        model = {name: getattr(self.options, name) for name in ("regularizer", "mu", "spacing")}
        model["regularizer"] = self.options.prior or model["regularizer"]
        problem = models.denoising(x, 1.0, **model)
        unknowns = x
        if problem.start.shape != x.shape:  # TGV is itself a minimum, over a field
            held = models.denoising(x.detach(), 1.0, confidence=torch.inf, **model)
            field = resolve_solver(None, held, fixed=True)(held, tol=0, max_iter=_FIELD_STEPS).x
            unknowns = torch.cat([x, field[:, x.shape[1] :]], 1)
        return torch.stack([term.value(unknowns) for term in problem.penalties]).sum(0)

    def prox(self, x: Tensor, *_: object, gamma: Tensor | float = 1.0, **__: object) -> Tensor:
        """The minimiser of ½‖u − x‖² + gamma · R(u)."""
        return denoise(x, gamma, **_axes(x) | self.keywords)


class TVDenoiser(deepinv.models.Denoiser):
    """`denoise` for plug-and-play methods. It keeps nothing from one call to the next.

    Args:
        factor: Use the weight `factor · sigma`, which is quicker than choosing one on each call
            and passes gradients to both. By default the weight is `"auto"`.
        keywords: Those of `denoise`.
    """

    def __init__(
        self, factor: Tensor | float | None = None, **keywords: Unpack[TaskOptions]
    ) -> None:
        super().__init__()
        Options(**keywords)
        self.factor, self.keywords = factor, keywords

    def forward(self, x: Tensor, sigma: Tensor | float | None = None, **_: object) -> Tensor:
        keywords = _axes(x) | self.keywords
        if self.factor is None:
            return denoise(x, **keywords if sigma is None else keywords | {"sigma": sigma})
        if sigma is None:
            raise ValueError("a TVDenoiser with a factor needs sigma")
        return denoise(x, self.factor * moved(as_tensor(sigma, "sigma"), x.device), **keywords)


def _axes(x: Tensor) -> TaskOptions:
    return {"ndim": x.ndim - 2, "channel_axis": 1}
