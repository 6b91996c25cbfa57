"""Fill numba's cache with the kernels that are slowest to compile, on a core that pip leaves idle.

The tests compile whatever is missing, so this changes only how long they take.
"""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest.mock import Mock

import numpy as np


def variants(dtype: type[np.floating]) -> Iterator[tuple[Callable[..., None], tuple]]:
    """Each kernel, with arguments of the types that the solvers give it."""
    from torchtv.kernels import dual_rows, halves, primal_rows, sweep, tgv

    line, table, schedule, image, field = (np.ones([1] * ndim, dtype) for ndim in range(1, 6))
    images, regions, number = np.ones(1, int), np.ones((1, 1), int), dtype(1)

    def norm(path: dual_rows.Path | None) -> tuple:
        return image, 0, table, (1, line), path

    for channels, ndim, normals, fits in [
        (1, 2, None, (primal_rows.SQUARED, primal_rows.ABSOLUTE)),
        (3, 2, None, (primal_rows.SQUARED, primal_rows.ABSOLUTE)),
        (2, 2, None, (primal_rows.SQUARED, primal_rows.ABSOLUTE)),
        (1, 3, None, (primal_rows.SQUARED,)),
        (1, 2, field, (primal_rows.SQUARED,)),
        (3, 2, field, (primal_rows.SQUARED,)),
    ]:
        geometry = 1, np.ones(ndim, dtype)
        path = dual_rows.path_for(dual_rows.COUPLED, channels, geometry[1], normals)
        yield halves.ascend, (0, 0, field, image, norm(path))
        for fit in fits:
            data = image, image, field, image, image, image, table, 0, geometry, path
            data += (sweep.fits_for(fit, geometry),)
            yield sweep._regions, (0, 0, images, regions, schedule, (0, 0), data)
    results = field, field, image, table
    yield halves.ascend_backward, (0, 0, results, (field, image), field, image, norm(None))
    for normals in (None, field):
        penalties = image, image, (number,) * 3, (normals,) * 2
        data = image, field, field, penalties, table, image, (image, image, 0, (number,) * 2)
        yield tgv._wavefront, (0, 0, 0, images, data)


if __name__ == "__main__":
    # Compiling needs neither of these, and pip may be half-way through writing them.
    sys.modules.update(torch=Mock(), scipy=None)
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from numba import typeof

    for dtype in (np.float32, np.float64):
        for kernel, arguments in variants(dtype):
            kernel.compile(tuple(map(typeof, arguments)))
