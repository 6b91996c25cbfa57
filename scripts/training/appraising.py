"""The loss of the critic, which appraises blind deblurring's candidates."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from torchtv.blind.critic import Critic
from training.candidates import Example

_BATCH, _JITTER, _CLEAR_GAIN = 64, 0.1, 0.6  # the last is in dB
_EYE, _EYE_JITTER = slice(15, 20), 0.5  # its columns; it errs more on shots that it was not taught


class CriticLoss:
    """On a batch of examples. Each of the critic's members counts them differently, so that
    they disagree where the examples say little.
    """

    def __init__(
        self, critic: Critic, taught: Sequence[Example], evidence: Sequence[Tensor]
    ) -> None:
        self.critic, most = critic, max(len(own.found) for own in taught)
        # Repeating the last candidate changes no comparison between rivals.
        places = [torch.arange(most).clamp_max(len(own.found) - 1) for own in taught]
        pairs = list(zip(taught, places, strict=True))
        self.evidence = torch.stack([rows[at] for rows, at in zip(evidence, places, strict=True)])
        gains = torch.stack([own.gains[at] for own, at in pairs])
        self.shortfalls = (torch.stack([own.gains[-1:] for own in taught]) - gains).clamp(0, 6)
        self.gains, self.successes = gains.clamp(-2, 12), ((gains - _CLEAR_GAIN) * 5).sigmoid()
        self.successes[:, 0] = torch.tensor([own.shot.blur == "none" for own in taught])
        self.is_real = torch.tensor([[i < len(own.found) for i in range(most)] for own in taught])
        self.counts = torch.empty(len(critic.members), len(taught), 1).exponential_()

    def __call__(self) -> tuple[str, Tensor]:
        at = torch.randint(len(self.gains), (_BATCH,))
        rows, is_real = self.evidence[at], self.is_real[at]
        # The same error in all of a picture's rows keeps it from being learned by heart.
        rows = rows + _JITTER * (torch.randn_like(rows[:, :1]) + 0.3 * torch.randn_like(rows))
        seen = rows[..., _EYE]
        seen += _EYE_JITTER * (torch.randn_like(seen[:, :1]) + 0.75 * torch.randn_like(seen))
        gain, shortfall, odds = self.critic(rows)
        gains, shortfalls, successes = (
            x[at].expand_as(gain) for x in (self.gains, self.shortfalls, self.successes)
        )
        losses = binary_cross_entropy_with_logits(odds, successes, reduction="none")
        losses = losses + 0.25 * smooth_l1_loss(gain, gains, reduction="none")
        losses = losses + 0.15 * smooth_l1_loss(shortfall, shortfalls, reduction="none")
        chosen, best = (x.masked_fill(~is_real, -99) for x in (gain, gains))
        ranking = -((2 * best).softmax(-1) * (2 * chosen).log_softmax(-1)).sum(-1, keepdim=True)
        return "loss", ((losses * is_real + 0.15 * ranking) * self.counts[:, at]).mean()
