"""The two halves of a step and their backwards, for `fused.step` to hand to autograd."""

import torch
from torch import Tensor

from torchtv.solvers.fused.gpu.launch import Penalty, Tiling, as_map, dense, each_image
from torchtv.solvers.fused.layout import Fit, Norm

Pair = tuple[Tensor, Tensor]


class Ascent:
    def __init__(self, norm: Norm, x: Tensor, sigma: Tensor, relaxation: float) -> None:
        self.penalty, self.sigma = Penalty(norm, x, relaxation), each_image(sigma, x)
        self.key = ("ascend", *self.penalty.key)

    def forward(self, dual: Tensor, x: Tensor) -> Pair:
        new, force = x.new_empty(dual.shape), x.new_empty(x.shape)
        self.penalty.ascend(new, dense(dual), dense(x), self.sigma)
        self.penalty.pull(force, new)
        return new, force

    def backward(self, grads: Pair, dual: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        """By the dual and x; `(B, parts)` by σ; by each pixel's weight; `(B, parts)` by μ."""
        by_dual, by_point = x.new_empty(dual.shape), x.new_empty(dual.shape)
        by_weight, pulled = x.new_empty(x[:, :1].shape), x.new_empty(x.shape)
        by_mu = x.new_zeros(self.penalty.tiling.programs)
        inputs = *map(dense, (*grads, dual, x)), self.sigma
        self.penalty.ascend_backward(by_dual, by_point, by_weight, by_mu, *inputs)
        self.penalty.pull(pulled, by_point)
        by_sigma = (pulled * x).flatten(1)
        by_x = pulled.mul_(self.sigma.reshape(-1, *[1] * (x.ndim - 1)))
        return by_dual, by_x, by_sigma, by_weight, by_mu.view(len(x), -1)


class Descent:
    def __init__(self, fit: Fit, x: Tensor, tau: Tensor, theta: Tensor, relaxation: float) -> None:
        confidence, strides = as_map(fit.confidence, x)
        self.tiling, self.key = Tiling(x, has_axes=False), ("descend", x.device, x.shape, strides)
        numbers = relaxation - 1.0, tuple(map(float, fit.bounds))
        steps = each_image(tau, x), each_image(theta, x)
        self.rest = confidence, *steps, self.tiling.sides, strides, *numbers

    def forward(self, *images: Tensor) -> Pair:
        """From x, its extrapolation, the force and the target."""
        new = images[0].new_empty(images[0].shape), images[0].new_empty(images[0].shape)
        self.tiling.run("descend", *new, *map(dense, images), *self.rest)
        return new

    def backward(self, grads: Pair, *images: Tensor) -> tuple[Tensor, ...]:
        """By those four, and `(B, parts)` by τ and by θ."""
        x = images[0]
        results, by_steps = x.new_empty(4, *x.shape), x.new_empty(self.tiling.programs, 2)
        inputs = *map(dense, (*grads, *images)), *self.rest, x.numel()
        self.tiling.run("descend_backward", results, by_steps, *inputs)
        return (*results, *torch.unbind(by_steps.view(len(x), -1, 2), 2))
