"""The models again in cvxpy and scipy, sharing no code with the package. Images are (C, *size)."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
import torch
from scipy import ndimage, signal

MODES = {"periodic": "wrap", "reflect": "reflect", "replicate": "nearest", "zero": "constant"}


def picture(channels=1, size=(10, 12), noise=0.1, seed=0):
    """A ramp and a block in each channel, with noise: a float64 tensor."""
    rng = np.random.default_rng(seed)
    axes = np.meshgrid(*[np.linspace(0, 1, n) for n in size], indexing="ij")
    block = np.prod([(axis > 0.3) & (axis < 0.8) for axis in axes], 0)
    planes = [
        0.2 + 0.3 * rng.random() * axes[-1] + rng.uniform(0.2, 0.5) * block for _ in range(channels)
    ]
    return torch.from_numpy(np.stack(planes) + noise * rng.standard_normal((channels, *size)))


def differences(size, spacing=None):
    """A sparse matrix for each axis, acting on a flattened channel."""
    matrices = []
    for axis, length in enumerate(size):
        step = sparse.diags([-np.r_[np.ones(length - 1), 0], np.ones(length - 1)], [0, 1])
        before, after = (
            sparse.identity(int(np.prod(part))) for part in (size[:axis], size[axis + 1 :])
        )
        matrices.append(sparse.kron(sparse.kron(before, step), after) / (spacing or [1] * 3)[axis])
    return matrices


def matrix_of(function, size):
    return np.stack([function(e.reshape(size)).ravel() for e in np.eye(np.prod(size))], 1)


def blur_matrix(psf, size, boundary):
    """The blur of one flattened channel, and that channel's size."""
    psf = np.asarray(psf) / np.sum(np.asarray(psf))
    if boundary != "unknown":
        return matrix_of(lambda e: ndimage.convolve(e, psf, mode=MODES[boundary]), size), size
    size = tuple(np.add(size, psf.shape) - 1)
    return matrix_of(lambda e: signal.convolve(e, psf, "valid", "direct"), size), size


def regulariser(u, size, name, weight, mu=1.0, delta=0.05, ratio=2.0, spacing=None, luminance=None):
    """weight · R of the variable `u`, (C, pixels)."""
    steps, weight = differences(size, spacing), np.broadcast_to(np.asarray(weight), size).ravel()
    channels = [u[c] for c in range(u.shape[0])]

    def lengths(rows):
        return cp.norm(cp.vstack(rows), 2, axis=0)

    def gradient(planes):
        return [d @ plane for plane in planes for d in steps]

    if name == "tv":
        return weight @ lengths(gradient(channels))
    if name == "channelwise":
        return sum(weight @ lengths(gradient([plane])) for plane in channels)
    if name == "anisotropic":
        return sum(weight @ cp.abs(row) for row in gradient(channels))
    if name == "h1":
        return sum(weight @ cp.square(row) for row in gradient(channels)) / 2
    if name == "huber":
        return weight @ cp.huber(lengths(gradient(channels)), delta) / (2 * delta)
    if name in ("lumachroma", "rounded lumachroma"):
        shares = luminance or [1 / len(channels)] * len(channels)
        luma = sum(share * plane for share, plane in zip(shares, channels, strict=True))
        chroma = [plane - luma for plane in channels]
        parts = [lengths(gradient(planes)) for planes in ([luma], chroma)]
        if name != "lumachroma":
            parts = [cp.huber(part, delta) / (2 * delta) for part in parts]
        return weight @ (parts[0] + mu * parts[1])
    if name == "nuclear":
        rows, shape = cp.vstack(gradient(channels)), (len(channels), len(steps))
        return sum(
            w * cp.normNuc(cp.reshape(rows[:, i], shape, order="C")) for i, w in enumerate(weight)
        )
    assert name == "tgv"
    fields, axes = [cp.Variable((len(steps), u.shape[1])) for _ in channels], range(len(steps))
    first = [
        steps[a] @ plane - w[a] for plane, w in zip(channels, fields, strict=True) for a in axes
    ]
    second = [(steps[a] @ w[b] + steps[b] @ w[a]) / 2 for w in fields for a in axes for b in axes]
    return weight @ (lengths(first) + ratio * lengths(second))


def distance(z, y, noise="gaussian", confidence=1.0):
    y = np.asarray(y).reshape(z.shape)
    confidence = np.asarray(confidence, float)
    confidence = confidence.reshape(z.shape) if confidence.ndim else confidence
    if noise == "gaussian":
        return cp.sum_squares(cp.multiply(confidence, z - y)) / 2
    terms = cp.kl_div(y, z) if noise == "poisson" else cp.abs(z - y)
    return cp.sum(cp.multiply(confidence, terms))


def minimise(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem.value


def unknown(channels, size):
    return cp.Variable((channels, int(np.prod(size))))


def rms(a, b):
    a, b = (np.asarray(x.detach() if torch.is_tensor(x) else x).ravel() for x in (a, b))
    return float(np.sqrt(np.mean(np.abs(a - b) ** 2)))
