"""Operators as SciPy's `LinearOperator`."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from torchtv._base.tensors import as_tensor
from torchtv.operators import Operator
from torchtv.operators.foreign import as_operator


@torch.no_grad()
def to_scipy(
    operator: Operator, shape: Sequence[int], dtype: DTypeLike = np.float64
) -> LinearOperator:
    """The operator on flattened inputs of this shape, for SciPy's solvers and for PyLops.

    It is applied in the precision of `dtype`, on the device of its own tensors. The view is complex
    if the operator's results are.
    """
    operator, precision = as_operator(operator), np.dtype(dtype)
    if precision.kind not in "fc":
        raise TypeError(f"dtype must be a float or complex type, not {precision}")
    device = next((t.device for t in (*operator.parameters(), *operator.buffers())), "cpu")
    example = operator(torch.from_numpy(np.zeros(shape, precision)).to(device))
    kind = example.numpy(force=True).dtype

    def flat(apply: Callable[[Tensor], Tensor], size: Sequence[int]) -> Callable[..., np.ndarray]:
        @torch.no_grad()
        def on_vector(vector: np.ndarray) -> np.ndarray:
            if np.iscomplexobj(vector) and kind.kind != "c":
                return on_vector(vector.real) + 1j * on_vector(vector.imag)
            tensor = as_tensor(np.asarray(vector, kind).reshape(size), "vector")
            return apply(tensor.to(device)).numpy(force=True).ravel()

        return on_vector

    return LinearOperator(
        (example.numel(), math.prod(shape)),
        matvec=flat(operator, shape),
        rmatvec=flat(operator.adjoint, example.shape),
        dtype=kind,
    )
