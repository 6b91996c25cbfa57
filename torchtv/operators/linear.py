"""A full operator from a user's two functions."""

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtv._base.tensors import as_real, probe, readable, real_dtype
from torchtv.operators.base import Operator

_EXACT, _NEAR = 2e-3, 0.2  # the error that an adjoint may have, and one that is `approximate`


class Linear(Operator):
    """An operator from a linear function, with its adjoint or with the `shape` of its images.

    `restore` calls them on tensors shaped as its data and its result. Gradients reach the input, a
    module's parameters, and the tensors that the functions close over.

    Args:
        forward: A function or a module.
        adjoint: If None, autograd supplies it, at the cost of one more `forward`.
        shape: That of `forward`'s input, with or without its channels and batch.
        approximate: Whether `adjoint` is only near the transpose, as most back-projectors are.
            `restore` then allows it a fifth of error. Results and gradients share that error.
    """

    is_opaque = True
    approximate = False

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor] | None = None,
        *,
        shape: Sequence[int] | None = None,
        approximate: bool = False,
    ) -> None:
        super().__init__()
        if not (callable(forward) and (callable(adjoint) or (adjoint is None and shape))):
            raise TypeError(
                "Linear takes two functions, forward and adjoint, or forward and shape="
            )
        self.forward_map, self.adjoint_map, self.approximate = forward, adjoint, approximate
        self.shape = None if shape is None else tuple(shape)

    def apply_forward(self, x: Tensor) -> Tensor:
        return self.forward_map(x)

    def apply_adjoint(self, y: Tensor) -> Tensor:
        if self.adjoint_map is not None:
            return self.adjoint_map(y)
        is_recorded = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            x = self._blank_for(y).requires_grad_()
            y = y.clone() if y.is_inference() else y
            return torch.autograd.grad(self.forward_map(x), x, y, create_graph=is_recorded)[0]

    def _input_for(self, y: Tensor) -> tuple[tuple[int, ...], torch.dtype]:
        """The shape and type of the input that gives an output like y."""
        own, failure = self.shape or (), None
        leads = [y.shape[:count] for count in range(3)] + [(1,), (*y.shape[:1], 1), (1, 1)]
        for lead, dtype in itertools.product(leads, dict.fromkeys((y.dtype, real_dtype(y)))):
            try:
                found = self.forward_map(
                    y.new_zeros((*lead, *own), dtype=dtype, requires_grad=True)
                )
            except (RuntimeError, ValueError, IndexError, TypeError) as error:
                failure = failure or error
                continue
            if found.shape == y.shape and found.requires_grad:
                return (*lead, *own), dtype
        raise ValueError(
            f"Linear: forward takes no image of shape {own} to data of shape {tuple(y.shape)} in "
            "operations that autograd follows; check shape=, or give the adjoint"
        ) from failure

    def _call(self, adjoint: bool, x: Tensor) -> Tensor:
        # A map that depends on tensors to be learned is left to autograd, which alone can see them.
        if (
            isinstance(x, Tensor)
            and torch.is_grad_enabled()
            and readable(x)
            and self._is_learned(adjoint, x)
        ):
            return self.apply_adjoint(x) if adjoint else self.apply_forward(x)
        return super()._call(adjoint, x)

    def _is_learned(self, adjoint: bool, x: Tensor) -> bool:
        if not (x.is_floating_point() or x.is_complex()) or x.numel() == 0:
            return False
        if adjoint and self.adjoint_map is not None:
            return self.adjoint_map(x.detach()).requires_grad
        return self.forward_map(self._blank_for(x) if adjoint else x.detach()).requires_grad

    def _blank_for(self, y: Tensor) -> Tensor:
        shape, dtype = self._memo.get("input", (y.shape, y.dtype), [], lambda: self._input_for(y))
        return torch.zeros(shape, dtype=dtype, device=y.device)

    def norm(self, shape: Sequence[int], *, dtype: torch.dtype | None = None) -> float:
        # The functions do not say which type they take, and a matrix product refuses any other.
        for guess in () if dtype else (torch.float64, torch.complex64, torch.complex128):
            try:
                self.forward_map(torch.zeros(tuple(shape), dtype=guess))
            except RuntimeError:
                continue
            return super().norm(shape, dtype=guess)
        return super().norm(shape, dtype=dtype)


@torch.no_grad()
def check_adjoint(operator: Operator, like: Tensor) -> None:
    """Raise `ValueError` unless ⟨A x, y⟩ = ⟨x, Aᴴ y⟩ on random probes of inputs such as `like`."""
    if like.numel() == 0 or not readable(like):
        return
    x = probe(like)
    forward = operator(x)
    size = torch.linalg.vector_norm(as_real(forward))
    noise = probe(forward, seed=1)
    noise *= size / torch.linalg.vector_norm(as_real(noise))
    # A x shows a wrong scale, which noise would not. Noise shows a wrong transpose, which A x may
    # not; its product is smaller by the root of the number of samples.
    for y, allowed in ((forward, _EXACT), (noise, 10 * _EXACT / forward.numel() ** 0.5)):
        back = operator.adjoint(y)
        if back.shape != x.shape:
            raise ValueError(
                f"operator: its adjoint returns shape {tuple(back.shape)} for an input of shape "
                f"{tuple(x.shape)}; the two must be the same"
            )
        left, right = _inner(y, forward), _inner(back, x)
        if (left - right).abs() <= allowed * size**2:
            continue
        factors = _missing_factors(operator, x)
        is_allowed = any(getattr(part, "approximate", False) for part in operator.modules())
        if is_allowed and all(abs(factor - 1) <= _NEAR for factor in factors):
            return
        raise ValueError(
            f"operator: its adjoint is wrong: ⟨A x, y⟩ = {left:.6g} but ⟨x, Aᴴ y⟩ = {right:.6g}. "
            + _advice(*factors)
        )


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return (a.conj() * b).real.sum()


def _missing_factors(operator: Operator, x: Tensor) -> list[float]:
    """What the adjoint lacks on noise, and on the kind of image that the operator sees best."""
    factors = []
    for _ in range(2):
        y = operator(x / torch.linalg.vector_norm(x))
        back = operator.adjoint(y)
        factors.append(float(_inner(y, y) / _inner(back, x / torch.linalg.vector_norm(x))))
        x = back if x.is_complex() else back.real
    return factors


def _advice(rough: float, smooth: float) -> str:
    accept = "`torchtv.operators.Linear(forward, adjoint, approximate=True)`"
    if abs(rough - 1) <= _NEAR and abs(smooth - 1) <= _NEAR:
        return (
            "If it is only slightly off, as most libraries' back-projections are, go on with "
            f"{accept}. For a function that autograd follows, `Linear(forward, shape=...)` is exact"
        )
    if smooth != 0 and abs(rough / smooth - 1) <= _NEAR:
        rest = (
            "" if abs(rough / smooth - 1) <= _EXACT else f", and allow for the rest with {accept}"
        )
        return f"Its scale is off: multiply it by {smooth:.4g}{rest}"
    return (
        "The adjoint is the conjugate transpose, not the inverse: a back-projection has no filter"
    )


def on_batches(operator: Operator, missing: int) -> Operator:
    """The operator, for inputs with `missing` more leading axes of length one.

    One that is not `batched`, such as a user's functions, is never shown them.
    """
    parts = [part for part in operator.modules() if isinstance(part, Operator)]
    return operator if all(part.batched for part in parts) else _Squeezed(operator, missing)


class _Squeezed(Operator):
    def __init__(self, operator: Operator, missing: int) -> None:
        super().__init__()
        self.operator, self.missing = operator, missing

    def _call(self, adjoint: bool, x: Tensor) -> Tensor:
        return self.operator._call(adjoint, x[(0,) * self.missing])[(None,) * self.missing]
