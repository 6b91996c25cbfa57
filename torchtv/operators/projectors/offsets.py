"""What is left of a residual once each detector's offset has been fitted to it."""

import torch
from torch import Tensor

from torchtv.operators.base import Operator


class LessOffsets(Operator, batched=True):
    """r ↦ r − Σ shares · r, with the sum taken down each column."""

    def __init__(self, shares: Tensor) -> None:
        super().__init__()
        self.hold("shares", shares)

    @classmethod
    def of(cls, spread: Tensor, confidence: Tensor) -> "LessOffsets":
        """The M for which ‖c M r‖² is the least ‖c (r + s)‖² + ‖s / spread‖² over offsets s.

        `confidence` is c, with all the rows, and `spread` has one row.
        """
        squares = confidence.square()
        total = squares.sum(-2, keepdim=True)
        taken = 1 - (1 + total * spread.square()).rsqrt()
        return cls(taken * squares / torch.where(total > 0, total, 1))

    def apply_forward(self, x: Tensor, shares: Tensor) -> Tensor:
        return x - (shares * x).sum(-2, keepdim=True)

    def apply_adjoint(self, y: Tensor, shares: Tensor) -> Tensor:
        return y - shares * y.sum(-2, keepdim=True)

    def held_gradients(self, x: Tensor, y: Tensor, shares: Tensor) -> tuple[Tensor]:
        return (-(x * y.sum(-2, keepdim=True)).sum_to_size(shares.shape),)

    @property
    def has_loose_spectrum(self) -> bool:
        return False  # it changes one row's worth of a sinogram

    def squared_norm(self, x: Tensor) -> Tensor:
        (shares,) = self._tensors(x)
        lengths = torch.linalg.vector_norm(shares.detach(), dim=-2) * x.shape[-2] ** 0.5
        return (1 - shares.detach().sum(-2) + lengths).amax().square()
