"""Convex functions of a batch: value, prox and conjugate."""

from torchtv.functionals.balls import Ball, KullbackLeiblerBall, L1Ball, L2Ball, LInfBall
from torchtv.functionals.base import Functional
from torchtv.functionals.box import Box
from torchtv.functionals.bregman import HalfSquaredVariation
from torchtv.functionals.distances import AbsoluteDistance, KullbackLeibler, SquaredDistance
from torchtv.functionals.norms import GroupNorm, HalfSquare, LumaChromaNorm, Penalty
from torchtv.functionals.nuclear import NuclearNorm

__all__ = [
    "AbsoluteDistance",
    "Ball",
    "Box",
    "Functional",
    "GroupNorm",
    "HalfSquare",
    "HalfSquaredVariation",
    "KullbackLeibler",
    "KullbackLeiblerBall",
    "L1Ball",
    "L2Ball",
    "LInfBall",
    "LumaChromaNorm",
    "NuclearNorm",
    "Penalty",
    "SquaredDistance",
]
