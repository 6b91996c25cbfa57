"""A device that holds values on a machine with no GPU, and refuses what CUDA and MPS refuse.

Importing this registers a backend with torch for the rest of the process.
"""

import contextlib
import sys
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
DEVICE = torch.device("standin", 0)
torch.standin.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]

NO_KERNEL = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "lift_fresh"}
WAITS = {
    *("_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2", "unique_dim"),
    *("unique_consecutive", "bincount", "allclose", "_linalg_check_errors", "_linalg_eigh"),
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# From torch 2.9's native_functions.yaml and testing/_internal/common_mps.py.
NOT_ON_MPS = {
    *("_linalg_eigh", "_linalg_svd", "linalg_pinv", "linalg_qr", "linalg_lstsq", "kthvalue"),
    *("cholesky_inverse", "cholesky_solve", "_adaptive_avg_pool3d", "poisson", "special_ndtri"),
    "_upsample_bicubic2d_aa_backward",
}
ONLY_REAL_ON_MPS = {"linalg_cholesky_ex", "linalg_inv_ex", "_linalg_solve_ex"}
ONLY_REAL_ON_MPS |= {"gather", "scatter", "scatter_add", "scatter_add_", "linalg_vector_norm"}
ONLY_REAL_ON_MPS |= {"nan_to_num", "pow", "std", "var"}


@dataclass
class Tally:
    """Counts by the line of the package that caused them."""

    is_mps: bool = False
    operations: Counter = field(default_factory=Counter)
    reads: Counter = field(default_factory=Counter)
    uploads: Counter = field(default_factory=Counter)


_tally = Tally()


@contextlib.contextmanager
def running(*, mps=False):
    """Tensors may go to `DEVICE` inside this block. With `mps` it passes for Apple's."""
    global _tally
    _tally = Tally(mps)
    with torch.autograd.set_multithreading_enabled(False), _Functions(), _Operations():
        yield _tally


class Held(torch.Tensor):
    """A tensor on the device, whose `values` are a CPU tensor of the same layout."""

    @staticmethod
    def __new__(cls, values):
        if _tally.is_mps and values.dtype in (torch.float64, torch.complex128):
            raise TypeError("MPS has no float64")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        if values.is_conj() or values.is_neg():
            torch._C._set_conj(tensor, values.is_conj())
            torch._C._set_neg(tensor, values.is_neg())
        tensor.held = values
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), keywords=None):
        return _run(function, arguments, keywords or {})

    @property
    def is_mps(self):
        return _tally.is_mps

    def __repr__(self):
        return f"Held({self.held!r})"

    def __format__(self, spec):
        return format(self.held, spec)

    def data_ptr(self):
        return self.held.data_ptr()

    def is_set_to(self, other):
        return self.held.is_set_to(other.held)

    def tolist(self):
        _tally.reads[_site()] += 1
        return self.held.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("a tensor on a device cannot be a NumPy array")
        _tally.reads[_site()] += 1
        return self.held.numpy(force=True).copy()


class _Operations(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):  # nothing is compiled here, and hiding from it is slow
        return False

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        return _run(function, arguments, keywords or {})


class _Functions(TorchFunctionMode):
    """Makes on the CPU what torch would build from Python's values, out of dispatch's sight."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords, first = dict(keywords or {}), arguments[0] if arguments else None
        is_built = function in (torch.tensor, torch.as_tensor) and not torch.is_tensor(first)
        if is_built and _is_ours(keywords.get("device")):
            return function(first, **keywords | {"device": "cpu"}).to(DEVICE)
        if function is torch.Tensor.to and first.is_cpu and torch.is_inference_mode_enabled():
            with torch.inference_mode(False):  # or the transfer is out of dispatch's sight
                copy = function(first.clone(), *arguments[1:], **keywords)
            return copy.clone()
        if isinstance(first, Held) and function is torch.Tensor.new_tensor:
            return torch.tensor(arguments[1], dtype=keywords.get("dtype") or first.dtype).to(DEVICE)
        if isinstance(first, Held) and function.__name__ in ("__getitem__", "__setitem__"):
            index = arguments[1] if isinstance(arguments[1], tuple) else (arguments[1],)
            index = tuple(torch.tensor(i) if isinstance(i, list | np.ndarray) else i for i in index)
            values = [
                torch.as_tensor(v, dtype=None if torch.is_tensor(v) else first.dtype)
                for v in arguments[2:]
            ]
            return function(first, index, *values)
        return function(*arguments, **keywords)


def _run(function, arguments, keywords):
    tensors = []
    plain = _unwrapped(arguments, tensors)
    named = {name: _unwrapped(value, tensors) for name, value in keywords.items()}
    held, target = [t for t in tensors if isinstance(t, Held)], keywords.get("device")
    if not held and not _is_ours(target):
        return function(*arguments, **keywords)
    name = function.overloadpacket.__name__
    if torch.is_inference_mode_enabled():  # which leaves composite operations whole
        with _Operations():
            if (whole := function.decompose(*arguments, **keywords)) is not NotImplemented:
                return whole
    is_complex = any(map(torch.Tensor.is_complex, tensors))
    stays = (
        isinstance(arguments[0], Held) if name == "copy_" else target is None or _is_ours(target)
    )
    if name in ("_to_copy", "copy_") and (len(held) < len(tensors) or not stays):
        (_tally.uploads if stays else _tally.reads)[_site()] += 1
    else:
        strays = [t for t in tensors if not isinstance(t, Held)]
        _check(function, name, arguments, keywords, strays, is_complex)
    named = named if target is None else named | {"device": torch.device("cpu")}
    if is_complex or any(map(torch.Tensor.is_neg, tensors)):
        key, allow = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
        with allow(key.Conjugate, False), allow(key.Negative, False):
            result = function(*plain, **named)
    else:
        result = function(*plain, **named)
    changed = {id(t.held): t for t in held} if function._schema.is_mutable else {}

    def on_device(value):
        if not (stays and isinstance(value, torch.Tensor)):
            return value
        if (tensor := changed.get(id(value))) is None:
            return Held(value)
        if (tensor.shape, tensor.stride()) != (value.shape, value.stride()):
            with torch.utils._mode_utils.no_dispatch():
                tensor.data = Held(value)
        return tensor

    return (
        type(result)(map(on_device, result))
        if isinstance(result, list | tuple)
        else on_device(result)
    )


def _unwrapped(value, tensors):
    """The value with CPU tensors for held ones, all noted in `tensors`. A pytree is far slower."""
    if isinstance(value, torch.Tensor):
        tensors.append(value)
        return value.held if isinstance(value, Held) else value
    if type(value) in (list, tuple):
        return type(value)([_unwrapped(item, tensors) for item in value])
    return value


def _check(function, name, arguments, keywords, strays, is_complex):
    """Refuse an operation as a GPU would, or else count it. `strays` are on the CPU."""
    site = _site()
    if name in INDEXING:
        indices = [i for i in arguments[1] if i is not None]
        strays = [t for t in strays if not any(t is i for i in indices)]
        _tally.uploads[site] += any(not isinstance(i, Held) for i in indices)
        _tally.reads[site] += any(isinstance(i, Held) and i.dtype == torch.bool for i in indices)
    for stray in strays:
        is_written = function._schema.is_mutable and arguments[0] is stray
        if is_written or stray.ndim or name in ("cat", "stack"):
            raise RuntimeError(f"{function} has tensors on two devices")
    if keywords.get("generator") is not None:
        raise RuntimeError(f"{function} has a generator of the CPU")
    if _tally.is_mps:
        is_uneven = name == "_adaptive_avg_pool2d" and any(
            np.mod(arguments[0].shape[-2:], arguments[1])
        )
        if name in NOT_ON_MPS or is_uneven or (is_complex and name in ONLY_REAL_ON_MPS):
            raise NotImplementedError(f"MPS lacks {function}")
    if name in WAITS:
        _tally.reads[site] += 1
    _tally.operations[site] += not (
        function.is_view or name in NO_KERNEL or name == "_local_scalar_dense"
    )


def _is_ours(device):
    return device is not None and torch.device(device).type == DEVICE.type


def _site():
    frame = sys._getframe(1)
    while frame and not frame.f_globals.get("__name__", "").startswith(("torchtv", "unrolled")):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}:{frame.f_lineno}" if frame else "the caller"
