"""Convex functions of a batch: value, prox and conjugate."""

from torchtv.functionals.base import Functional
from torchtv.functionals.box import Box
from torchtv.functionals.distances import AbsoluteDistance, KullbackLeibler, SquaredDistance
from torchtv.functionals.norms import GroupNorm, HalfSquare, LumaChromaNorm, Penalty
from torchtv.functionals.nuclear import NuclearNorm

__all__ = [
    "AbsoluteDistance",
    "Box",
    "Functional",
    "GroupNorm",
    "HalfSquare",
    "KullbackLeibler",
    "LumaChromaNorm",
    "NuclearNorm",
    "Penalty",
    "SquaredDistance",
]
