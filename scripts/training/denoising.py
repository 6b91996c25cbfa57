"""The learned prior's loss as a denoiser, of any noise and of white noise at a known level."""

from collections import defaultdict
from dataclasses import dataclass, field

import torch
from numpy.random import Generator
from torch import Tensor

import torchtv
from simulator import cases
from simulator.draws import Size, log_uniform, pick, white
from simulator.scenes import Scenes
from torchtv.learned.denoising import residual_level
from torchtv.learned.network import AGAIN, ANY_NOISE, PLANES, WHITE, Kind, Network
from torchtv.operators.transforms.colour import opponent

_SHARES = {"grey": 50, "colour": 37, "slab": 13}
_DRAWN, _SIDE, _BATCH = 96, 64, 10  # total variation solves a whole draw; the prior sees a crop
_POOL, _REUSE = 2000, 7  # draws that are kept of each kind, and how often one serves
_ROLES = {"first": ANY_NOISE, "again": AGAIN, "white": WHITE}
_ROLE_SHARES = {"first": 42, "again": 40, "white": 18}
_PLAIN = 0.3  # the share of photographs in white noise
_BLANK = 0.2  # of the noise: a scene with less detail teaches little, and is mostly drawn again
_MIDDLE = [2, 0, 1, 3, 4]
_ENDS = ([2, 4, 3, 3, 4], [2, 4, 1, 3, 4], [2, 0, 1, 3, 0])  # a slab's order near a volume's ends

# An error this far below the noise, or below the range, earns little more: 20 dB, and 56 dB.
_ENOUGH, _INVISIBLE = 0.01, 2.5e-6


@dataclass
class DenoisingLoss:
    """Each call draws a batch, and gives its kind and its mean log error, less the data's."""

    network: Network
    scenes: Scenes
    rng: Generator
    pools: dict[str, list[Tensor]] = field(default_factory=lambda: defaultdict(list))

    def __call__(self) -> tuple[str, Tensor]:
        rng, kind = self.rng, pick(self.rng, _SHARES)
        name = pick(rng, _ROLE_SHARES)
        role, count = _ROLES[name], 1 if kind == "slab" else PLANES[kind]
        noisy, clean, *passes = self._batch(kind).split([PLANES[kind]] * 2 + [count, 1] * 2, 1)
        hint, level = passes[2:] if role == AGAIN else passes[:2]
        if role == WHITE:
            sigmas = [log_uniform(rng, 0.008, 0.22) for _ in clean]
            level = torch.tensor(sigmas).reshape(-1, 1, 1, 1).expand_as(level)
            noisy = clean + level * torch.from_numpy(white(rng, clean.shape))
        if kind == "slab":
            order = _ENDS[rng.integers(3)] if rng.random() < 0.15 else _MIDDLE
            noisy, clean = noisy[:, order], clean[:, order]
        noise = noisy[:, :count] - clean[:, :count]
        error = noise - level * self.network(
            noisy, level, kind, role, None if role == WHITE else hint
        )
        after, before = (x.square().flatten(1).mean(1) for x in (error, noise))
        floor = _ENOUGH * before + _INVISIBLE
        loss = ((after + floor) / (before + floor)).log()
        return f"{kind} {name}", (loss + 0.5 * loss.relu()).mean()

    def _batch(self, kind: Kind) -> Tensor:
        """Crops of a few draws, of which some are new."""
        pool, rng, crops = self.pools[kind], self.rng, []
        fresh = _BATCH // 2 if len(pool) < 40 * _BATCH else rng.poisson(_BATCH / _REUSE)
        pool.extend(self._draw(kind) for _ in range(fresh))
        del pool[:-_POOL]
        for index in rng.integers(len(pool), size=_BATCH):
            top, left = rng.integers(_DRAWN - _SIDE + 1, size=2)
            crop = pool[index][:, top : top + _SIDE, left : left + _SIDE]
            crop = crop.flip([axis for axis in (-1, -2) if rng.random() < 0.5])
            crops.append(crop.mT if rng.random() < 0.5 else crop)
        return torch.stack(crops)

    @torch.no_grad()
    def _draw(self, kind: Kind) -> Tensor:
        """The noisy planes, the clean ones, and the hint and the level of each pass."""
        rng, size, channels = self.rng, (_DRAWN, _DRAWN), PLANES[kind]
        if kind == "slab":
            size, channels = (channels, *size), 1
        noisy, clean = self._pair(size, channels)
        while clean.diff().std() < _BLANK * (noisy - clean).std() and rng.random() < 0.7:
            noisy, clean = self._pair(size, channels)
        hint = noisy - torchtv.denoise(noisy, ndim=len(size), tol=2e-3, max_iter=60)
        level = residual_level(hint, None, is_shared=True) + 1e-6
        images = [noisy, clean, hint]
        if kind == "colour":
            gains = torch.tensor([3**0.5, 1, 1]).reshape(3, 1, 1)
            images = [gains * opponent(x) for x in images]
        noisy, clean, hint, level = (x.reshape(1, -1, *size[-2:]) for x in (*images, level))
        if kind == "slab":
            hint, level = hint[:, 2:3], level[:, 2:3]
        shown = noisy[:, _MIDDLE] if kind == "slab" else noisy
        taken = level * self.network(shown, level, kind, ANY_NOISE, hint)
        second = taken, residual_level(taken, None, is_shared=True) + 1e-6
        return torch.cat([noisy, clean, hint, level, *second], 1)[0]

    def _pair(self, size: Size, channels: int) -> tuple[Tensor, Tensor]:
        rng = self.rng
        if channels == 3 and rng.random() < cases.INDOORS:
            case = cases.indoors(rng, self.scenes, size)
            return case.data, case.truth
        if len(size) == 3 or rng.random() > _PLAIN:
            case = cases.denoising(rng, self.scenes, size, channels)
            return case.data, case.truth
        clean = cases.batch(self.scenes.draw(rng, "photograph", size, channels))
        return clean + log_uniform(rng, 0.02, 0.2) * cases.batch(white(rng, clean.shape[1:])), clean
