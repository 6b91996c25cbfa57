"""The Bayer network's loss, on the convex results that it improves."""

from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

import torchtv
from simulator.draws import Array, log_uniform, pick, white
from simulator.scenes import KINDS, Scenes
from torchtv.learned.bayer import Bayer
from torchtv.operators import Mosaic

_SCENES = KINDS | {"photograph": 700, "type": 12, "line art": 10, "screen": 8}
_SIZE, _BATCH, _DRAWN, _KEPT, _POOL = (48, 48), 8, 32, 16, 4000
_SENSOR = Mosaic("RGGB")
_INVISIBLE = 1e-5  # an error of 50 dB


@dataclass
class DemosaickingLoss:
    """Each call draws a batch, and gives its error over the convex result's."""

    network: Bayer
    scenes: Scenes
    rng: Generator
    pool: list[Tensor] = field(default_factory=list)

    def __call__(self) -> tuple[str, Tensor]:
        while len(self.pool) < _BATCH or self.rng.random() < 0.25:
            self.pool.extend(self._drawn())
        del self.pool[:-_POOL]
        chosen = self.rng.integers(len(self.pool), size=_BATCH)
        start, truth = torch.stack([self.pool[index] for index in chosen]).unbind(1)
        errors = start - truth - self.network(start), start - truth
        after, before = (e.square().flatten(1).mean(1) + _INVISIBLE for e in errors)
        # A picture's error is that of its hardest parts, but its flat ones must stay clean.
        return "demosaic", (after**0.25).sum() / (before**0.25).sum()

    @torch.no_grad()
    def _drawn(self) -> Tensor:
        """Convex results with their truths, the harder ones more often."""
        truths = torch.from_numpy(np.stack([self._scene() for _ in range(_DRAWN)]))
        starts = torchtv.demosaic(_SENSOR(truths), "RGGB", regularizer="lumachroma")
        errors = (starts - truths).flatten(1).std(1) + _INVISIBLE
        return torch.stack([starts, truths], 1)[torch.multinomial(errors, _KEPT)]

    def _scene(self) -> Array:
        rng = self.rng
        scene = self.scenes.draw(rng, pick(rng, _SCENES), _SIZE, 3)
        scene = np.rot90(scene[..., :: rng.choice([-1, 1])], rng.integers(4), (1, 2))
        grey = scene.mean(0)
        scene = grey + rng.choice([1, rng.uniform(0.3, 1.3)]) * (scene - grey)
        if rng.random() < 0.3:  # a sensor's own noise, or the rounding to 8 bits
            scene = scene + log_uniform(rng, 0.001, 0.004) * white(rng, scene.shape)
        return (scene * log_uniform(rng, 0.7, 1.4)).astype("f4")
