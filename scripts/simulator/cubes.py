"""Many bands of one scene: spectral cubes, and diffusion scans."""

import numpy as np
from scipy import ndimage


def cube(pictures: np.ndarray, seed: int, bands: int = 30) -> np.ndarray:
    """`(bands, H, W)`: each of the `(K, H, W)` pictures is the amount of one smooth spectrum."""
    rng = np.random.default_rng(seed)
    spectra = ndimage.gaussian_filter1d(rng.random((bands, len(pictures))), 2, axis=0)
    spectra = (spectra - spectra.min(0)) / np.ptp(spectra, axis=0)
    return np.tensordot(spectra, pictures, 1) * 2 / len(pictures)


def diffusion(directions: np.ndarray, side: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """`(1 + N, side, side, side)` volumes at b = 0 and 1000 s/mm², and their true anisotropy.

    White matter, whose fibres bend, is mixed with grey matter and with fluid.
    """
    rng = np.random.default_rng(seed)

    def field(width: float) -> np.ndarray:
        values = ndimage.gaussian_filter(rng.standard_normal((side,) * 3), width)
        return values / values.std()

    fibres = np.stack([field(4) for _ in range(3)])
    fibres /= np.linalg.norm(fibres, axis=0)
    tissue = field(3)
    white, fluid = tissue > -0.3, tissue < -1.3
    along = np.where(white, 1.6 + 0.1 * field(2), np.where(fluid, 3.0, 0.9))
    across = np.where(white, 0.38 + 0.04 * field(2), np.where(fluid, 3.0, 0.75))
    rates = across + (along - across) * np.tensordot(directions, fibres, 1) ** 2
    unweighted = np.where(white, 1.0, np.where(fluid, 2.0, 1.25))
    anisotropy = np.abs(along - across) / np.sqrt(along**2 + 2 * across**2)
    return unweighted * np.concatenate([np.ones_like(rates[:1]), np.exp(-rates)]), anisotropy


def anisotropy_of(volumes: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The fractional anisotropy of the tensors that fit `diffusion`'s volumes in least squares."""
    logs = np.log(np.maximum(volumes, 1e-4)).reshape(len(volumes), -1)
    design = (directions[:, :, None] * directions[:, None]).reshape(-1, 9)
    tensors = (np.linalg.pinv(design) @ (logs[0] - logs[1:])).T.reshape(-1, 3, 3)
    rates = np.linalg.eigvalsh(tensors).clip(1e-9)
    return np.sqrt(4.5 * rates.var(1) / (rates**2).sum(1)).reshape(volumes.shape[1:])
