# mypy: warn-unused-ignores
"""A user's program, for mypy alone. An ignore that silences no error is itself an error."""

from typing import Unpack, assert_type

import numpy as np
import torch
from torch import Tensor

import torchtv
from torchtv import Info
from torchtv.operators import Blur, Mosaic


def results(image: Tensor, array: np.ndarray, verbose: bool) -> None:
    psf = torchtv.psf.gaussian(1.0)
    assert_type(torchtv.denoise(image), Tensor)
    assert_type(torchtv.denoise(array, 0.1, regularizer=torchtv.TGV(), tile=64), np.ndarray)
    assert_type(torchtv.denoise(torch.nn.Parameter(image), torchtv.Bregman()), Tensor)
    assert_type(torchtv.denoise(image, "local", return_info=True), tuple[Tensor, Info])
    assert_type(torchtv.deblur(image, [[1, 2, 1]], boundary="zero", bounds=(0, None)), Tensor)
    assert_type(torchtv.deblur(array, psf, return_info=True), tuple[np.ndarray, Info])
    assert_type(torchtv.inpaint(image, array > 0, sigma=np.float32(0.1)), Tensor)
    assert_type(torchtv.demosaic(array, "RGGB", mu=2), np.ndarray)
    assert_type(torchtv.demosaic(image, Mosaic("xtrans"), [0.1, 0.2]), Tensor)
    assert_type(torchtv.restore(image, Blur(psf), solver="admm"), Tensor)
    assert_type(torchtv.resample(image, array, (8, 8), psf=torchtv.psf.spot5()), Tensor)
    assert_type(torchtv.zoom(array, 2, window=None), np.ndarray)
    assert_type(torchtv.dejpeg(b"", model="hard", return_info=True), tuple[Tensor, Info])
    assert_type(torchtv.decompose(image, "osv"), tuple[Tensor, Tensor])
    torchtv.denoise([[0.0, 1.0]], return_info=verbose)


def wrapper(image: Tensor, **keywords: Unpack[torchtv.TaskOptions]) -> Tensor:
    return torchtv.denoise(image, **keywords)


def mistakes(image: Tensor) -> None:
    torchtv.denoise(image, sigam=0.1)  # type: ignore[call-overload]
    torchtv.denoise(image, "atuo")  # type: ignore[arg-type]
    torchtv.denoise(image, noise="gausian")  # type: ignore[call-overload]
    torchtv.denoise(image, regularizer="tvg")  # type: ignore[call-overload]
    torchtv.deblur(image, image, boundary="mirror")  # type: ignore[call-overload]
    torchtv.zoom(image, 2, boundary="reflect")  # type: ignore[call-overload]
    torchtv.dejpeg(b"", sigma=0.1)  # type: ignore[call-overload]
    torchtv.denoise(image, return_info=True).mean()  # type: ignore[attr-defined]
