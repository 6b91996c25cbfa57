"""The alternating direction method of multipliers, and its three choices of x-update."""

import dataclasses
import math
from functools import partial
from typing import Unpack

import torch
from torch import Tensor

from torchtv.functionals import Ball, Functional, SquaredDistance
from torchtv.functionals.distances import Distance
from torchtv.functionals.textures import DivergenceSplit, OscillationEnergy, StripeEnergy
from torchtv.operators import Gradient
from torchtv.operators.select import Identity
from torchtv.problem import Problem, Term
from torchtv.solvers.core import quadratic
from torchtv.solvers.core.iteration import Factors, HasUnknown, Stepper
from torchtv.solvers.parts.balance import balanced
from torchtv.solvers.parts.gradual import positive
from torchtv.solvers.parts.preconditioner import is_local
from torchtv.solvers.registry import named
from torchtv.solvers.splitting.primal_dual import Options, PrimalDual, ascend
from torchtv.solvers.x_steps import cosine, fourier, krylov, lines
from torchtv.solvers.x_steps.base import S, Tuning, XStep

_KRYLOV_RELAXATION = 1.6
_STALL = (1.5, 3.0)  # with a split, and without


class BaseADMM(PrimalDual[S]):
    """Minimise h(x) + Σ fᵢ(Kᵢ x) by ADMM with penalties σᵢ, written on its multipliers.

        pᵢ ← prox of σᵢ fᵢ* at pᵢ + σᵢ Kᵢ x̄
        x  ← by `x_step`, which solves a system in M = ∇²h + Σ σᵢ Kᵢᴴ Kᵢ, and gives the next x̄

    A subclass names its `x_step`, and says which problems suit it.
    """

    x_step: XStep[S]

    def __init__(self, sigma: Tensor | float | None = None, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self.sigma = positive(sigma, "sigma")

    def init(self, problem: Problem) -> S:
        return self.x_step.init(problem, self._tuning(problem))

    def _step(self, problem: Problem, state: S, fused: bool) -> S:
        tuning = self._tuning(problem)
        ascents = self.x_step.ascents(problem, state, tuning)
        ascended: list[tuple[Tensor, Tensor | None]] = []
        if fused and min(len(ascents), len(problem.penalties)) > 1 and problem.start.is_cpu:
            from torchtv.solvers.fused import tgv

            ascended += tgv.ascend(problem, state.duals, ascents, tuning.relaxation)
        for (term, point, sigma), p in list(zip(ascents, state.duals, strict=True))[
            len(ascended) :
        ]:
            ascended.append(ascend(term, p, point, sigma, tuning.relaxation, fused))
        state = self.x_step.solve(problem, state, ascended, tuning)
        return dataclasses.replace(state, duals=tuple(p for p, _ in ascended))

    def adapt(self, problem: Problem, state: S, tol: Tensor) -> S:
        """After the x-step's warm-up, balance each penalty on the moves since the last check."""
        x_step = self.x_step
        checks = min(state.checks, x_step.warm_up) + 1
        if self.sigma is None and state.checks == 0:
            state = x_step.opened(problem, state)
        if self.sigma is not None or checks < x_step.warm_up or not state.duals:
            return dataclasses.replace(x_step.refreshed(problem, state), checks=checks)
        now = (*x_step.primals(state), *(p.clone() for p in state.duals))
        if checks == x_step.warm_up:
            state = x_step.refreshed(problem, state)
        else:
            moves = [new - old for new, old in zip(now, state.last_check, strict=True)]
            sigmas = list(state.sigmas)
            for i, term in enumerate(x_step.split_terms(problem)):
                primal = x_step.travel(problem, state, term, moves[i])
                dual = moves[len(state.duals) + i]
                sigmas[i] = balanced(sigmas[i], dual, primal, x_step.biases[i > 0])
            state = x_step.with_sigmas(problem, state, tuple(sigmas))
        return dataclasses.replace(state, checks=checks, last_check=now)

    def watched(self, problem: Problem, state: S) -> Tensor:
        """Flattened, so that it is judged whole: under ADMM no region lags, however wide a gap."""
        return super().watched(problem, state).flatten(1)

    def _tuning(self, problem: Problem) -> Tuning:
        return Tuning(self.sigma, self._relaxation(problem), self.primal_factor, self.dual_factor)


@named("admm")
class ADMM(BaseADMM[fourier.State]):
    """Minimise h(x) + Σ fᵢ(Kᵢ x), where the fᵢ include the bounds and any fit that is not in h.

        pᵢ ← prox of σᵢ fᵢ* at pᵢ + σᵢ Kᵢ x̄
        x⁺ ← x − M⁻¹ (Σ Kᵢᴴ pᵢ + ∇h(x))
        x̄  ← 2 x⁺ − x

    With M = Σ σᵢ Kᵢᴴ Kᵢ + ∇²h this is ADMM with penalties σᵢ, written on its multipliers. Here M is
    the sum of the operators' `spectrum`, which an FFT inverts: it is exact for convolutions away
    from the border and an upper bound elsewhere, so the iteration converges for any operator.
    Deblurring with an unknown boundary also solves for the data outside the frame: see `border`.

    Args:
        sigma: The regulariser's penalty in place of the automatic one.
        options: Those of `PrimalDual` and `Solver`.
    """

    x_step = fourier.FourierStep()
    iterates = ("spectrum", "extrapolated", "duals", "unseen")
    first_check = 5

    def cost(self, problem: Problem) -> float:
        """Chambolle-Pock is slow in the frequencies that a fit does not see, as a zoom's."""
        fit = problem.fit.functional
        is_soft = isinstance(fit, Distance) and not (fit.has_exact or isinstance(fit, Ball))
        return 400 if problem.fit.operator.periodic and is_soft else 1000

    def fit_dual(self, problem: Problem, state: fourier.State) -> Tensor | None:
        pairs = zip(self.x_step.split_terms(problem), state.duals, strict=True)
        return next((p for term, p in pairs if term is problem.fit), None)

    def watched(self, problem: Problem, state: fourier.State) -> Tensor:
        if not (problem.fit.operator.periodic and isinstance(problem.output, Identity)):
            return super().watched(problem, state)
        # Parseval's identity saves a transform. A half spectrum has the whole one's mean square.
        parts = torch.view_as_real(state.spectrum).flatten(1)
        return parts * (2 / math.prod(state.grid)) ** 0.5

    def _fused_stepper(self, problem: Problem) -> Stepper[fourier.State] | None:
        from torchtv.solvers.fused.admm import deconvolver

        blur = problem.fit.operator.as_convolution(problem.start)
        if blur is None or not self.primal_factor == self.dual_factor == 1:
            return None
        return deconvolver(problem, partial(self.step, problem), blur, self._relaxation(problem))


@named("inexact-admm")
class InexactADMM(BaseADMM[krylov.State]):
    """ADMM for problems that no transform diagonalises: wide gaps, coils, spirals and projections.

    It minimises Q(x) + Σ fᵢ(Kᵢ x), where Q sums the quadratic terms and the fᵢ include the bounds.

        pᵢ⁺ ← prox of σᵢ fᵢ* at pᵢ + σᵢ Kᵢ x̄
        x   ← towards the least Q(x) + Σ ⟨2 pᵢ⁺ − pᵢ, Kᵢ x⟩ + σᵢ/2 ‖Kᵢ (x − x̄)‖²
        (x̄, pᵢ) ← over-relaxed towards (x, pᵢ⁺)

    The matrix M = ∇²Q + Σ σᵢ Kᵢᴴ Kᵢ never changes, so the second line takes two or three steps of
    conjugate gradients that are never restarted. They are preconditioned on a pyramid of grids
    where the fit is local, and else by a measured spectrum. If all terms are quadratic, this is
    the method of conjugate gradients; otherwise its convergence is observed, and not proved.

    Args:
        sigma: The regulariser's penalty in place of the automatic one.
        options: Those of `PrimalDual` and `Solver`.
    """

    x_step: krylov.KrylovStep = krylov.KrylovStep()
    first_check, _cold_factor = 4, 1.4

    def objection(self, problem: Problem) -> str | None:
        fit, smooth = problem.fit, problem.smooth
        if type(fit.functional) is not SquaredDistance:
            return "needs a weight and Gaussian noise"
        is_pointwise = is_local(problem) and isinstance(fit.operator, Identity)
        if fit.functional.has_exact and not is_pointwise:
            return "needs a finite confidence behind an operator"
        if smooth and not quadratic.is_quadratic(smooth):
            return "needs a quadratic smooth term"
        return None

    def cost(self, problem: Problem) -> float:
        if self.objection(problem):
            return math.inf
        if is_local(problem):
            bends = any(term.operator.order == 2 for term in problem.terms)
            return 300 if bends or not isinstance(problem.fit.operator, Identity) else math.inf
        return 800 if problem.fit.operator.has_loose_spectrum else math.inf

    def resume(self, problem: Problem, state: HasUnknown) -> krylov.State:
        sigmas = self.x_step.first_sigmas(problem, self._tuning(problem))
        if isinstance(state, krylov.State):
            return self.x_step.with_sigmas(problem, state, sigmas)
        return self.x_step.init_at(problem, state.x, sigmas)

    def watched(self, problem: Problem, state: krylov.State) -> Tensor:
        """Conjugate gradients stall before each quick fall, so their moves count for more."""
        return super().watched(problem, state) * (_STALL[0] if state.duals else _STALL[1])

    def duals(self, problem: Problem, state: krylov.State) -> tuple[Tensor, ...]:
        split = dict(zip(map(id, self.x_step.split_terms(problem)), state.duals, strict=False))

        def dual(term: Term) -> Tensor:
            z = term.operator(state.x)
            return term.functional.gradient(z) if quadratic.is_quadratic(term) else 0 * z

        return tuple(split[id(t)] if id(t) in split else dual(t) for t in problem.penalties)

    def _relaxation(self, problem: Problem) -> float:
        return self.relaxation or _KRYLOV_RELAXATION


@named("texture-admm")
class TextureADMM(BaseADMM[cosine.State]):
    """Minimise f(∇u) + G(g) with u = image − ∇ᵀg, as Meyer's model and its kin do.

        p⁺ ← prox of σ₁ f* at p + σ₁ ∇u,   P = 2 p⁺ − p
        q⁺ ← prox of σ₂ G* at q + σ₂ g,    Q = 2 q⁺ − q
        φ  ← (1 + c L²)⁻¹ (∇ᵀP + c L ∇ᵀQ),   with L = ∇ᵀ∇ and c = σ₁ / σ₂
        g  ← g + (∇φ − Q) / σ₂

    All are over-relaxed. A quadratic G needs no q: Q is its gradient and σ₂ its curvature. The
    penalties follow the iterates at each check, unless G is a bound.

    Args:
        options: Those of `PrimalDual` and `Solver`.
    """

    x_step = cosine.CosineStep()
    takes_load = False

    def __init__(
        self,
        *,
        relaxation: float | None = None,
        fused: bool = True,
        compiled: bool = False,
        **factors: Unpack[Factors],
    ) -> None:
        super().__init__(relaxation=relaxation, fused=fused, compiled=compiled, **factors)

    def objection(self, problem: Problem) -> str | None:
        counts: dict[type[Functional], int] = {DivergenceSplit: 2, OscillationEnergy: 1}
        count = counts.get(type(problem.fit.functional))
        if count is None or problem.smooth or problem.bounds:
            return 'needs the decomposition "meyer", "g1" or "osv"'
        fields = problem.target.shape[1] * (problem.start.ndim - 2) * (count - 1)
        plain = problem.start.shape[1] == problem.target.shape[1] + fields
        plain = plain and len(problem.penalties) == count
        if not plain or type(self.x_step.split_terms(problem)[0].operator) is not Gradient:
            return "needs a regulariser of the gradient"
        return None

    def cost(self, problem: Problem) -> float:
        return math.inf if self.objection(problem) else 400

    def resume(self, problem: Problem, state: HasUnknown) -> cosine.State:
        fresh = self.init(problem)
        if not isinstance(state, cosine.State) or state.x.shape != problem.start.shape:
            return fresh
        cartoon = problem.target - self.x_step.split_terms(problem)[0].operator.adjoint(state.field)
        return dataclasses.replace(
            fresh, cartoon=cartoon, field=state.field, duals=state.duals, force=state.force
        )

    def adapt(self, problem: Problem, state: cosine.State, tol: Tensor) -> cosine.State:
        """Under a bound the iterates drift for long, and their moves would mislead the balance."""
        return state if cosine.is_bounded(problem) else super().adapt(problem, state, tol)

    def watched(self, problem: Problem, state: cosine.State) -> Tensor:
        return state.cartoon.flatten(1)

    def duals(self, problem: Problem, state: cosine.State) -> tuple[Tensor, ...]:
        fields = [q.flatten(1, 2) * (state.scale or 1) for q in state.duals[1:]]
        return (state.duals[0], *fields)

    def _fused_stepper(self, problem: Problem) -> Stepper[cosine.State] | None:
        from torchtv.solvers.fused.texture import texture_stepper

        if not problem.start.is_cpu or self.primal_factor != 1:
            return None
        term, measure = self.x_step.split_terms(problem)[0], problem.penalties[-1].functional
        return texture_stepper(problem.target, term, measure, self._relaxation(problem))


@named("stripe-admm")
class StripeADMM(BaseADMM[lines.State]):
    """Minimise f(∇u) + ½‖u − image‖², where u − image is constant on each line.

    Args:
        sigma: The regulariser's penalty in place of the automatic one.
        options: Those of `PrimalDual` and `Solver`.
    """

    x_step = lines.LineStep()
    takes_load = False

    def objection(self, problem: Problem) -> str | None:
        if type(problem.fit.functional) is not StripeEnergy or problem.smooth or problem.bounds:
            return 'needs the decomposition "stripes"'
        is_plain = [type(term.operator) for term in problem.penalties] == [Gradient]
        return None if is_plain else "needs a regulariser of the gradient"

    def cost(self, problem: Problem) -> float:
        return math.inf if self.objection(problem) else 400
