"""The same problems in scikit-image, PyProximal and deepinv, in float32, with settings to try.

Images are `(B, C, *size)` tensors. Each function returns a list of `Iterative`.
"""

import math
from collections.abc import Callable
from functools import partial

import deepinv
import numpy as np
import pylops
import pyproximal
import scipy.fft
import torch
from pyproximal.optimization.primaldual import PrimalDual
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

from benchmarks.timing import Iterative


def skimage_denoise(y: Tensor, weight: float) -> list[Iterative]:
    def solve(steps: int) -> Tensor:
        planes = y.flatten(0, 1).numpy()
        result = denoise_tv_chambolle(planes, weight, eps=0, max_num_iter=steps, channel_axis=0)
        return torch.from_numpy(result).reshape(y.shape)

    return [solve]


def proxtv_denoise(y: Tensor, weight: float) -> list[Iterative]:
    """Its anisotropic solvers for one grey image. They work in float64 only."""
    import prox_tv

    image, threads = np.asfortranarray(y[0, 0].double().numpy()), torch.get_num_threads()

    def solve(method: str, steps: int) -> Tensor:
        return torch.from_numpy(prox_tv.tv1_2d(image, weight, threads, steps, method))

    return [partial(solve, method) for method in ("dr", "pd", "yang")]


def deepinv_denoise(y: Tensor, weight: float, *, tune: bool = True) -> list[Iterative]:
    def solve(options: dict[str, float], steps: int) -> Tensor:
        # A new object each time, because it starts from its last result.
        return deepinv.models.TVDenoiser(n_it_max=steps, crit=0, **options)(y, weight)

    settings = [{"tau": tau, "rho": 1.8} for tau in (0.03, 0.1)] if tune else [{}]
    return [partial(solve, options) for options in settings]


class _Prox(pyproximal.ProxOperator):
    """A data term that is given by its prox alone."""

    def __init__(self, prox: Callable[[np.ndarray, float], np.ndarray]) -> None:
        super().__init__(None, False)
        self.function = prox

    def __call__(self, x: np.ndarray) -> float:
        return 0.0

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return self.function(x, np.float32(tau))


def _primal_dual(
    prox: Callable[[np.ndarray, float], np.ndarray],
    start: Tensor,
    weight: float,
    tau: Callable[[np.ndarray], np.ndarray] | float,
    steps: int,
) -> Tensor:
    shape, axes = tuple(start.shape), range(2, start.ndim)
    derivative = partial(pylops.FirstDerivative, shape, kind="forward", dtype="float32")
    gradient = pylops.VStack([derivative(axis=axis) for axis in axes])
    taus = np.float32(tau(np.arange(steps)) if callable(tau) else tau)
    norm, first = pyproximal.L21(len(axes), sigma=weight), start.numpy().ravel()
    x = PrimalDual(
        _Prox(prox), norm, gradient, first, taus, 1 / (4 * len(axes) * taus), niter=steps
    )
    return torch.from_numpy(x).reshape(shape)


def pyproximal_denoise(y: Tensor, weight: float, *, scheduled: bool = False) -> list[Iterative]:
    """With `scheduled`, its primal-dual solver is handed a falling τ, as acceleration would be."""
    data = y.numpy().ravel()
    taus = [lambda k: 1 / (1 + 0.4 * k)] if scheduled else [0.02, 0.06]
    solve = partial(_primal_dual, lambda x, tau: (x + tau * data) / (1 + tau), y, weight)

    def own_prox(steps: int) -> Tensor:
        tv = pyproximal.TV(tuple(y.shape[2:]), weight, niter=steps, rtol=0)
        planes = [tv.prox(plane.ravel(), 1.0) for plane in y.flatten(0, 1).numpy()]
        return torch.from_numpy(np.stack(planes)).reshape(y.shape)

    return [partial(solve, tau) for tau in taus] + [own_prox] * (not scheduled)


def pyproximal_inpaint(y: Tensor, mask: Tensor, start: Tensor) -> list[Iterative]:
    """It is given torchtv's starting image for nothing."""
    data, missing = y.numpy().ravel(), mask.expand(y.shape).numpy().ravel()
    solve = partial(_primal_dual, lambda x, tau: np.where(missing, x, data), start, 1.0)
    return [partial(solve, tau) for tau in (0.02, 0.06)]


def _transfer(psf: Tensor, shape: tuple[int, ...]) -> np.ndarray:
    padded = np.zeros(shape, np.float32)
    padded[: psf.shape[0], : psf.shape[1]] = psf.numpy()
    return scipy.fft.rfft2(np.roll(padded, [-(size // 2) for size in psf.shape], (0, 1)))


def pyproximal_deblur(y: Tensor, psf: Tensor, weight: float) -> list[Iterative]:
    """Periodic, with a data prox by FFT written for it."""
    shape, workers = tuple(y.shape[2:]), torch.get_num_threads()
    transfer = _transfer(psf, shape)
    data, power = transfer.conj() * scipy.fft.rfft2(y[0, 0].numpy()), np.abs(transfer) ** 2

    def prox(x: np.ndarray, tau: float) -> np.ndarray:
        spectrum = (scipy.fft.rfft2(x.reshape(shape), workers=workers) + tau * data) / (
            1 + tau * power
        )
        return scipy.fft.irfft2(spectrum, shape, workers=workers).ravel()

    return [partial(_primal_dual, prox, y, weight, tau) for tau in (20.0, 10.0, 40.0)]


def pyproximal_deblur_unknown(y: Tensor, psf: Tensor, weight: float) -> list[Iterative]:
    """The blur is a second dual term, since a cropped convolution has no prox by FFT."""
    margins = [((size - 1) // 2, size // 2) for size in psf.shape]
    start = np.pad(y[0, 0].numpy(), margins, mode="edge")
    grid = tuple(scipy.fft.next_fast_len(size, real=True) for size in start.shape)
    inner = tuple(slice(a, size - b) for (a, b), size in zip(margins, start.shape, strict=True))
    whole, transfer = tuple(slice(size) for size in start.shape), _transfer(psf, grid)

    def filtered(x: np.ndarray, by: np.ndarray) -> np.ndarray:
        with scipy.fft.set_workers(torch.get_num_threads()):
            return scipy.fft.irfft2(scipy.fft.rfft2(x, grid) * by, grid)

    gain = np.float32(math.sqrt(8))  # gives the blur the gradient's norm
    blur = pylops.FunctionOperator(
        lambda x: gain * filtered(x.reshape(start.shape), transfer)[inner].ravel(),
        lambda r: (
            gain * filtered(np.pad(r.reshape(y.shape[2:]), margins), transfer.conj())[whole].ravel()
        ),
        y.numel(),
        start.size,
        dtype="float32",
    )
    both = pylops.VStack([pylops.Gradient(start.shape, kind="forward", dtype="float32"), blur])
    terms = [
        pyproximal.L21(2, sigma=weight),
        pyproximal.L2(b=gain * y.numpy().ravel(), sigma=1 / 8),
    ]
    stack = pyproximal.VStack(terms, nn=[2 * start.size, y.numel()])

    def solve(tau: float, steps: int) -> Tensor:
        x = PrimalDual(
            _Prox(lambda x, _: x), stack, both, start.ravel(), tau, 1 / (16 * tau), niter=steps
        )
        return torch.from_numpy(x.reshape(start.shape)[inner])[None, None]

    return [partial(solve, tau) for tau in (10.0, 20.0)]


def deepinv_deblur(y: Tensor, psf: Tensor, weight: float) -> list[Iterative]:
    """Its ADMM, with a few warm-started steps for each TV prox."""
    physics = deepinv.physics.BlurFFT(tuple(y.shape[1:]), psf[None, None])

    def solve(step: float, inner: int, steps: int) -> Tensor:
        prior = deepinv.optim.TVPrior(def_crit=0, n_it_max=inner)
        prior.TVModel.tau, prior.TVModel.rho = 0.2, 1.8
        options = {"lambda_reg": weight, "stepsize": step, "max_iter": steps}
        with torch.no_grad():
            return deepinv.optim.ADMM(deepinv.optim.L2(), prior, **options)(y, physics)

    return [partial(solve, *setting) for setting in ((20.0, 4), (40.0, 6), (20.0, 10))]


def deepinv_training_step(y: Tensor, target: Tensor, steps: int) -> Callable[[], None]:
    """Autograd through its primal-dual denoiser: the leanest way that it has to unroll TV."""
    weight = torch.tensor(0.08, requires_grad=True)

    def step() -> None:
        result = deepinv.models.TVDenoiser(n_it_max=steps, crit=0)(y, weight)
        (result - target).square().mean().backward()

    return step
