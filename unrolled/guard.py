"""What keeps a deblurrer sound outside the range that it was trained on."""

import torch
from torch import Tensor, nn

from unrolled.prior import spread_of


class Guard(nn.Module):
    """A floor for σ, since an inverse amplifies the net's own errors, and exacter data steps.

    It is stored with the net, so that a net that was stored without one keeps its results.
    """

    least_noise: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("least_noise", torch.tensor(0.01))  # over the image's deviation

    def forward(self, sigma: Tensor, start: Tensor, variance: Tensor | None) -> Tensor:
        return sigma.maximum(self.least_noise.to(sigma) * spread_of(start, variance))
