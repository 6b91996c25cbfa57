"""The record of a training run."""

from dataclasses import dataclass, field

import numpy as np

from torchtv.typing import PathLike

_RECENT = 50


@dataclass
class History:
    """The loss at each step, (step, PSNR) at each validation, and the CPU seconds spent.

    With no truth, the PSNR is against noisy targets, so only its changes mean anything. The net
    then ends with the weights that it had at `best_step`.
    """

    losses: list[float] = field(default_factory=list)
    validation: list[tuple[int, float]] = field(default_factory=list)
    seconds: float = 0.0
    best_step: int | None = None

    def summary(self) -> str:
        text = f"loss {np.mean(self.losses[-_RECENT:]):.3f}"
        if self.best_step is not None:
            gain = dict(self.validation)[self.best_step] - self.validation[0][1]
            return f"{text}, validation best at step {self.best_step}, up {gain:.3f} dB"
        return f"{text}, validation {self.validation[-1][1]:.2f} dB" if self.validation else text

    def plot(self, path: PathLike) -> None:
        """Draw the loss, its running mean and the validation scores to an image file."""
        from matplotlib.figure import Figure

        from torchtv.plot import save

        figure = Figure(figsize=(9, 3.5), layout="constrained")
        panels = figure.subplots(1, 1 + bool(self.validation), squeeze=False)[0]
        steps = range(1, len(self.losses) + 1)
        panels[0].plot(steps, self.losses, alpha=0.25)
        panels[0].plot(steps, [np.mean(self.losses[max(0, n - _RECENT) : n]) for n in steps], "C0")
        panels[0].set(title="Training", xlabel="Step", ylabel="Loss")
        if self.validation:
            panels[1].plot(*zip(*self.validation, strict=True), marker=".")
            panels[1].set(title="Validation", xlabel="Step", ylabel="PSNR (dB)")
        save(figure, path)
