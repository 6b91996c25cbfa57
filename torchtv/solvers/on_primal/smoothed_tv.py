"""A quadratic fit plus Σ weight · √(|K u|² + β²): its gradient, line search and linear systems."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import image_dot, image_sum, per_image
from torchtv.functionals.norms import CHANNEL
from torchtv.problem import Problem, Term
from torchtv.solvers.core import quadratic
from torchtv.solvers.on_primal.smoothing import S, Smoothed, State
from torchtv.solvers.parts import gradual, linear_solve
from torchtv.solvers.parts.groups import Group, groups, lengths_objection

_LINEAR_STEPS, _LINEAR_RTOL = 100, 0.05
_SUFFICIENT_DECREASE, _HALVINGS = 0.1, 16


class Piece(NamedTuple):
    """One group of one penalty at an image: its differences z, √(|z|² + β²), and their ratio."""

    term: Term
    group: Group
    z: Tensor
    length: Tensor
    normal: Tensor

    def differences(self, x: Tensor) -> Tensor:
        return self.group.part(self.term.operator(x))

    def pull(self, field: Tensor, like: Tensor) -> Tensor:
        return self.term.pull(self.group.radius * field, like)


class SmoothedTV:
    """The smoothed objective F around the image of one state."""

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self.state, x = problem, state, state.x
        self.quadratics, self.pieces = quadratic.quadratic_terms(problem), []
        for term in _norms(problem):
            field = term.operator(x)
            self.beta = per_image(state.smoothing, field)
            for group in groups(term, field.shape[CHANNEL]):
                z = group.part(field)
                length = group.length(z, self.beta)
                self.pieces.append(Piece(term, group, z, length, z / length))
        self._quadratic_gradient = quadratic.gradient(self.quadratics, x)
        forces = (piece.pull(piece.normal, x) for piece in self.pieces)
        self.gradient = sum(forces, self._quadratic_gradient)

    def direction(self, tensors: Sequence[Callable[[Tensor], Tensor]]) -> Tensor:
        """−H⁻¹ ∇F, where H = the fit's Hessian + Σ Kᴴ weight · T K / length.

        Each piece's T acts at each pixel, and is symmetric and positive.
        """

        def matrix(v: Tensor) -> Tensor:
            pairs = zip(self.pieces, tensors, strict=True)
            flows = (p.pull(tensor(p.differences(v)) / p.length, v) for p, tensor in pairs)
            return sum(flows, quadratic.hessian(self.quadratics, v))

        inverse = gradual.reciprocal(self._diagonal())
        return linear_solve.conjugate_gradients(
            matrix, -self.gradient, lambda v: inverse * v, steps=_LINEAR_STEPS, rtol=_LINEAR_RTOL
        ).x

    @torch.no_grad()
    def backtrack(self, direction: Tensor, first: Tensor) -> Tensor:
        """The share of the step `first`, among 1, ½, ¼…, at which F falls enough (Armijo's rule).

        The fall is summed from each pixel's own, as the difference of two values of F would be
        lost in rounding long before the minimiser.
        """
        slope = image_dot(self._quadratic_gradient, direction)
        curvature = image_dot(direction, quadratic.hessian(self.quadratics, direction))
        wanted = _SUFFICIENT_DECREASE * image_dot(self.gradient, direction)
        changes = [piece.differences(direction) for piece in self.pieces]
        share = torch.ones_like(first)
        for _ in range(_HALVINGS):
            step = share * first
            rate = slope + step * curvature / 2
            for piece, change in zip(self.pieces, changes, strict=True):
                z = torch.addcmul(piece.z, per_image(step, change), change)
                lengths = piece.length + piece.group.length(z, self.beta)
                growth = piece.group.dot(z + piece.z, change) / lengths
                rate = rate + image_sum(piece.group.radius * growth)
            enough = rate <= wanted
            if linear_solve.surely_all(enough):
                break
            share = torch.where(enough, share, share / 2)
        return share

    def duals(self, normals: Sequence[Tensor] = ()) -> tuple[Tensor, ...]:
        """The gradient of each smoothed penalty at K u, with the pieces' normals or with these."""
        pairs = list(zip(self.pieces, normals or [p.normal for p in self.pieces], strict=True))
        x = self.state.x

        def dual(term: Term) -> Tensor:
            own = [p.group.radius * normal for p, normal in pairs if p.term is term]
            return sum(own[1:], own[0]) if own else term.functional.gradient(term.operator(x))

        return tuple(map(dual, self.problem.penalties))

    def _diagonal(self) -> Tensor:
        """About the diagonal of H. A checkerboard draws twice the diagonal from a diffusion."""
        x, board = self.state.x, torch.ones_like(self.state.x)
        for axis in range(2, x.ndim):
            board.movedim(axis, 0)[1::2] *= -1
        flows = (p.pull(p.term.operator(board) / p.length, x).abs() / 2 for p in self.pieces)
        fit = gradual.lipschitz(self.problem, self.state, self.quadratics)
        return sum(flows, per_image(fit, x))


class OnSmoothedTV(Smoothed[S]):
    """A solver that descends on `SmoothedTV`."""

    def objection(self, problem: Problem) -> str | None:
        return quadratic.quadratic_objection(problem) or lengths_objection(_norms(problem))

    def duals(self, problem: Problem, state: S) -> tuple[Tensor, ...]:
        return SmoothedTV(problem, state).duals()


def _norms(problem: Problem) -> list[Term]:
    return [term for term in problem.penalties if not quadratic.is_quadratic(term)]
