"""The kernels as a citizen of a process. Each test has its own, to control threads and imports."""

import os
import subprocess
import sys

import pytest

PRELUDE = """
import sys, torch, torchtv
torch.set_num_threads(2)
y = torch.rand(400, 400, generator=torch.Generator().manual_seed(0))
def solve(_=None):
    return torchtv.denoise(y, 0.1)
"""


def run(script, **environment):
    command = [sys.executable, "-c", PRELUDE + script]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_pool_forked_workers_and_threads_give_equal_results():
    run("""
import multiprocessing
from concurrent.futures import ThreadPoolExecutor
expected = solve()
if sys.platform == "linux":  # other systems do not fork by default
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert torch.equal(pool.apply_async(solve).get(timeout=60), expected)
loader = torch.utils.data.DataLoader(
    range(4), collate_fn=solve, num_workers=2, multiprocessing_context="fork", timeout=200
)
with ThreadPoolExecutor(4) as pool:
    results = [*loader, *pool.map(solve, range(4))]
assert len(results) == 8 and all(torch.equal(result, expected) for result in results)
""")


def test_the_thread_setting_is_honoured_and_unchanged():
    run("""
from torchtv.kernels import runtime
threads, in_parallel = set(), runtime.in_parallel
def spy(function, calls):
    threads.add(len(calls))
    in_parallel(function, calls)
runtime.in_parallel = spy
for count in (1, 2):
    torch.set_num_threads(count)
    solve()
    assert max(threads) == count == torch.get_num_threads()
""")


def test_a_task_loads_only_what_it_uses_and_the_nufft_needs_no_torchscript():
    run("""
from torchtv import denoise
assert not {"numba", "scipy", "matplotlib", "torchkbnufft", "PIL"} & set(sys.modules)
denoise(torch.rand(9, 40), 0.01, tile=16)
assert "dask" not in sys.modules
from torchtv.operators import NUFFT
vars(torch.jit).pop("script", None)
total = NUFFT(torch.zeros(2, 1), (4, 4))(torch.ones(4, 4))
assert abs(total - 16) < 1e-3 and not hasattr(torch.jit, "script")
""")


def test_a_cached_kernel_loads_without_the_compiler_which_still_works(tmp_path):
    (tmp_path / "loop.py").write_text(
        "import numpy as np\nfrom torchtv.kernels.runtime import kernel\n"
        "@kernel\ndef filled(x):\n    return np.full(2, x)\n"
    )
    first = f"sys.path.append({str(tmp_path)!r})\nimport loop\nassert loop.filled(4).sum() == 8\n"
    run(first)
    run(first + "assert 'numba.np.linalg' not in sys.modules\nassert loop.filled(0.5).sum() == 1")


def test_kernels_work_where_no_cache_can_be_written(tmp_path):
    # A file in the way stops even root, whom permissions do not.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "loop.py").write_text(
        "from torchtv.kernels.runtime import kernel\n@kernel\ndef double(x):\n    return 2 * x\n"
    )
    blocked = str(tmp_path / "__pycache__")
    run(
        f"sys.path.append({str(tmp_path)!r})\nimport loop\n"
        "assert loop.double(4) == 8 and loop.double.stats.cache_path is None",
        HOME=blocked,
        XDG_CACHE_HOME=blocked,
        NUMBA_CACHE_DIR=blocked,
    )
