"""The suites beside this file each change torch or Triton for a whole process."""

import functools
import itertools
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.versions import needs_python_backend
from torchtv import models, psf
from torchtv.kernels.gpu import runtime
from torchtv.solvers import ADMM, ChambollePock
from torchtv.solvers.core import loop
from torchtv.solvers.fused.gpu import launch, steppers


def passes(suite, *options, **environment):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *options]
    done = subprocess.run(
        [*command, str(Path(__file__).with_name(suite))],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-20_000:] + done.stderr


@needs_python_backend
def test_every_call_on_the_stand_in_and_on_any_gpu():
    passes("suite.py")


def test_the_triton_kernels():
    pytest.importorskip("triton", reason="torch brings Triton on Linux only")
    passes("triton_suite.py", TRITON_INTERPRET="0" if torch.cuda.is_available() else "1")


def test_the_doctor(cli):
    status, out, _ = cli("doctor --size 32")
    assert status == 0 and f"torch {torch.__version__.partition('+')[0]}" in out
    assert out.count("numba   ") == 6 and "All checks passed" in out


def launches(monkeypatch):
    """Each kernel's arguments in a colour solve, a grey one, and their backwards."""
    found = {}

    def note(name, programs, *arguments, **constants):
        found[name, constants.get("C"), constants.get("SPLIT")] = name, arguments, constants

    for module in (launch, steppers):
        monkeypatch.setattr(module, "launch", note)
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(runtime, "verified", lambda key, fused, plain: (fused(), plain())[1])
    monkeypatch.setattr(runtime, "has_passed", lambda key: False)
    for channels in (1, 3):
        y = torch.rand(1, channels, 9, 11)
        for problem, solver in [
            (models.denoising(y.clone().requires_grad_(), 0.1), ChambollePock()),
            (models.denoising(y, 0.1), ChambollePock()),
            (models.deblurring(y, psf.disk(1.0), 0.1), ADMM()),
            (models.deblurring(y, psf.disk(1.0), 0.1, confidence=y), ADMM()),
        ]:
            if (result := solver(problem, tol=0, max_iter=1).result).requires_grad:
                result.sum().backward()
    monkeypatch.delenv("TRITON_INTERPRET")
    return found.values()


@pytest.mark.parametrize("capability", [80, 90])
def test_the_kernels_compile_and_spill_no_registers(capability, monkeypatch, tmp_path):
    triton = pytest.importorskip("triton", reason="torch brings Triton on Linux only")
    from triton.backends.compiler import GPUTarget

    from torchtv.kernels.gpu import halves, spectra

    def kind(value):
        if isinstance(value, tuple):
            return tuple(map(kind, value))
        return {float: "fp32", int: "i32"}.get(type(value), "*fp32")

    names = set()
    for name, arguments, constants in launches(monkeypatch):
        module, _, function = name.partition(".")
        kernel = getattr({"halves": halves, "spectra": spectra}[module], function)
        signature = dict(zip(kernel.arg_names, map(kind, arguments), strict=False))
        source = triton.compiler.ASTSource(
            kernel, signature | dict.fromkeys(constants, "constexpr"), constants
        )
        binary = triton.compile(source, target=GPUTarget("cuda", capability, 32)).asm["cubin"]
        (tmp_path / "kernel.cubin").write_bytes(binary)
        tool = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
        usage = subprocess.check_output([tool, "-res-usage", tmp_path / "kernel.cubin"], text=True)
        print(name, constants, re.search(r"REG:\d+", usage)[0])
        assert " STACK:0 " in usage and " LOCAL:0 " in usage, (name, usage)
        names.add(name)
    assert len(names) == 9


def test_no_compiled_variant_is_launched_before_it_is_checked(monkeypatch):
    pytest.importorskip("triton", reason="torch brings Triton on Linux only")
    from triton.backends.compiler import BaseBackend
    from triton.runtime.jit import create_function_from_signature

    from torchtv.kernels.gpu import halves, spectra

    passed, checked, launched = set(), set(), []

    @functools.cache
    def binder(name):
        module, _, function = name.partition(".")
        kernel = getattr({"halves": halves, "spectra": spectra}[module], function)
        return create_function_from_signature(kernel.signature, kernel.params, BaseBackend)

    def note(name, programs, *arguments, **constants):
        launched.append((name, str(binder(name)(*arguments, **constants)[1])))

    def verified(key, fused, plain):
        start = len(launched)
        fused()
        if key not in passed:
            passed.add(key)
            checked.update(launched[start:])
        return plain()

    for module in (launch, steppers):
        monkeypatch.setattr(module, "launch", note)
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(runtime, "verified", verified)
    monkeypatch.setattr(runtime, "has_passed", passed.__contains__)
    monkeypatch.setattr(loop, "all_finite", lambda x: True)  # no kernel has written its result
    shapes = [(1, 1, 9, 11), (1, 1, 16, 32), (4, 1, 9, 11), (1, 1, 1, 11)]
    for shape, offset in itertools.product(shapes, (0, 1)):
        y = torch.rand(math.prod(shape) + 1)[offset:][: math.prod(shape)].view(shape)
        for weight, confidence in ((0.1, None), (y, None), (0.1, y)):
            for image in (y, y.clone().requires_grad_()):
                problem = models.denoising(image, weight, confidence=confidence)
                solver = ChambollePock(primal_factor=0.9 if offset else 1)
                result = solver(problem, tol=0, max_iter=2).result
                if image.requires_grad:
                    result.sum().backward()
        for side, confidence in itertools.product((3, 6), (None, y)):
            problem = models.deblurring(y, torch.ones(side, side), 0.1, confidence=confidence)
            ADMM()(problem, tol=0, max_iter=1)
    assert len({name for name, _ in checked}) == 9 and len(checked) > 40
    assert set(launched) == checked
