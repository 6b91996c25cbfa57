"""A filter in the cosine basis of `(N, H, W)` images, around one FFT pair (Makhoul, 1980)."""

import numpy as np

from torchtv.kernels.runtime import inner_kernel

Array = np.ndarray


@inner_kernel
def shuffle(start: int, stop: int, image: Array, sorted_: Array, forward: bool) -> None:
    """Copy between an image and its even samples followed by its odd ones reversed."""
    height, width = image.shape[1:]
    for index in range(start, stop):
        plane, row = divmod(index, height)
        own = image[plane, row]
        line = sorted_[plane, height - 1 - row // 2 if row % 2 else row // 2]
        if forward:
            for j in range(width // 2):
                line[j], line[width - 1 - j] = own[2 * j], own[2 * j + 1]
            line[(width - 1) // 2] = own[(width - 1) // 2 * 2]
        else:
            for j in range(width // 2):
                own[2 * j], own[2 * j + 1] = line[j], line[width - 1 - j]
            own[(width - 1) // 2 * 2] = line[(width - 1) // 2]


@inner_kernel
def apply_gains(start: int, stop: int, spectrum: Array, gains: Array, twiddles: tuple) -> None:
    """In place on pairs of rows of the sorted image's half spectrum, which hold four cosines each.

    `gains` is `(N or 1, H + 1, W + 1)`; its last row and column multiply only zeros.
    """
    (height, half), width, (down, across) = spectrum.shape[1:], gains.shape[2] - 1, twiddles
    for index in range(start, stop):
        plane, row = divmod(index, height // 2 + 1)
        upper, lower = spectrum[plane, row], spectrum[plane, (height - row) % height]
        own = min(plane, len(gains) - 1)
        near, far, turn = gains[own, row], gains[own, height - row], down[row]
        for j in range(half):
            one, other = turn * across[j], turn.conjugate() * across[j]
            total, difference = one * upper[j] + other * lower[j], one * upper[j] - other * lower[j]
            total = complex(total.real * near[j], total.imag * near[width - j])
            difference = complex(difference.real * far[width - j], difference.imag * far[j])
            upper[j] = one.conjugate() * (total + difference)
            lower[j] = other.conjugate() * (total - difference)
