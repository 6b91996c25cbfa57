"""A full operator from a user's two functions."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtv._tensors import probe
from torchtv.operators.base import Operator


class Linear(Operator):
    """An operator from a linear function and its adjoint.

    `restore` calls them on tensors shaped as its data and its result. Gradients reach the input,
    not the tensors that the functions close over: to learn those, subclass `Operator`.
    """

    def __init__(
        self, forward: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__()
        if not (callable(forward) and callable(adjoint)):
            raise TypeError("Linear takes two functions, forward and adjoint")
        self.forward_map, self.adjoint_map = forward, adjoint

    def apply_forward(self, x: Tensor) -> Tensor:
        return self.forward_map(x)

    def apply_adjoint(self, y: Tensor) -> Tensor:
        return self.adjoint_map(y)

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
    if like.numel() == 0:
        return
    x = probe(like)
    forward = operator(x)
    size = torch.linalg.vector_norm(forward)
    noise = probe(forward, seed=1)
    noise *= size / torch.linalg.vector_norm(noise)
    # A x shows a wrong scale, which noise would not. Noise shows a wrong transpose, which A x may
    # not; its product is smaller by the root of the number of samples.
    for y, allowed in ((forward, 2e-3), (noise, 2e-2 / forward.numel() ** 0.5)):
        back = operator.adjoint(y)
        if back.shape != x.shape:
            raise ValueError(
                f"operator: its adjoint returns shape {tuple(back.shape)} for an input of shape "
                f"{tuple(x.shape)}; the two must be the same"
            )
        left, right = (y.conj() * forward).real.sum(), (back.conj() * x).real.sum()
        if not (left - right).abs() <= allowed * size**2:
            raise ValueError(
                f"operator: its adjoint is wrong: ⟨A x, y⟩ = {left:.6g} but ⟨x, Aᴴ y⟩ = "
                f"{right:.6g}. The adjoint is the conjugate transpose, not the inverse"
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
