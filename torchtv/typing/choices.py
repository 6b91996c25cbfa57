"""The names that options take. `typing.get_args` lists them, for help and error texts.

Where a registry maps the names to code, tests/test_typing.py holds the two equal.
"""

from typing import Literal

Noise = Literal["gaussian", "laplace", "impulse", "poisson", "uniform", "rician"]
RegularizerName = Literal[
    "tv",
    "channelwise",
    "anisotropic",
    "nuclear",
    "lumachroma",
    "huber",
    "tgv",
    "h1",
    "biharmonic",
    "learned",
]
RuleName = Literal["auto", "discrepancy", "local", "bregman", "dual-norm", "hierarchical"]
DecompositionName = Literal["meyer", "osv", "l1", "g1", "stripes"]
BlurKind = Literal["auto", "shake", "motion", "disk", "gaussian"]
Motion = Literal["auto", "none", "shift", "affine", "homography"]
JpegModel = Literal["soft", "hard"]

Boundary = Literal["unknown", "periodic", "reflect", "replicate", "zero"]
SamplingBoundary = Literal["unknown", "periodic"]
Basis = Literal["spline", "fourier"]
Window = Literal["ideal", "prolate"]

GradientMode = Literal["implicit", "unrolled", "checkpoint"]
SolverName = Literal[
    "admm",
    "arrow-hurwicz",
    "bermudez-moreno",
    "chambolle",
    "chambolle-pock",
    "chan-golub-mulet",
    "conjugate-gradient",
    "dual-nesterov",
    "fista",
    "forward-backward",
    "gradient-descent",
    "implicit-euler",
    "inexact-admm",
    "lagged-diffusivity",
    "nesterov",
    "newton",
    "projected-gradient",
    "richardson-lucy",
    "stripe-admm",
    "subgradient",
    "taut-string",
    "texture-admm",
    "uzawa",
]
