"""The streak of a bright light shows the kernel (Hu et al., 2014)."""

from torch import Tensor

from torchtv.blind import taps
from torchtv.blind.likelihood import Periodogram
from torchtv.blind.regions import View
from torchtv.operators.grid import window
from torchtv.operators.padding import dilate

_PEAKS, _LEAST_HEIGHT = 8, 1.5  # the height is over the picture's contrast
_FAINT = 0.2  # of a streak's height


def brightest_streak(view: View, spectrum: Periodogram, reach: int) -> list[Tensor]:
    """Of the streaks around the brightest places, that which best explains the spectrum."""
    grey, side = view.grey, 2 * reach + 1
    relief = grey - grey.amax() + dilate(grey.amax() - grey, max(reach // 4, 1))
    least, streaks = _LEAST_HEIGHT * grey.std(), []
    for _ in range(_PEAKS):
        if relief.amax() < least:
            break
        corner = [max(at - reach, 0) for at in divmod(int(relief.argmax()), grey.shape[1])]
        patch, own = (window(image, corner, (side, side)) for image in (grey, relief))
        patch, peak = patch - patch.median(), own == own.amax()
        lit = taps.connected(peak, patch > _FAINT * patch[peak].amax(), 2 * reach)
        own.masked_fill_(dilate(lit | peak, 2), 0)
        if lit[1:-1, 1:-1].sum() == lit.sum() > 4:  # it is whole
            streaks.append(taps.trimmed(taps.normalised(patch.relu() * lit)))
    return [streaks[int(spectrum.fit(streaks).misfit.argmin())]] if streaks else []
