"""The kernels that might have blurred a picture, with the evidence on each."""

import torch
from torch import Tensor

from torchtv._base.networks import shipped
from torchtv.blind import taps
from torchtv.blind.critic import Witness
from torchtv.blind.edges import Style
from torchtv.blind.lights import brightest_streak
from torchtv.blind.parametric import Candidate, fit_shapes
from torchtv.blind.regions import View
from torchtv.blind.shake import fit_shake
from torchtv.blind.trial import Eye

SEARCHES = (Style(), Style(0.25, smoothness=3), Style(0.3, ink=0.1, pruning=2, reach=0.6), None)
"""For a shake: by strong edges; by faint ones too; for print; from the best, turned by 180°."""

_EDGES_SIDE, _LIGHTS_SIDE = 512, 1024


class Candidates:
    """No blur, a Gaussian, a disk and a straight streak; then any free-form kernels."""

    def __init__(self, view: View, reach: int, first: Style | None) -> None:
        """With no `first` search, there are only the shapes."""
        self.view, self.reach, shakes = view.filled(), reach, []
        self.place = self.view.best_place(_EDGES_SIDE)
        self.witness = Witness(self.view, self.place, shipped(Eye, view.grey.device))
        spectrum = self.witness.spectrum
        if first is not None:
            shakes.append(fit_shake(self.view, self.place, reach, first))
            shakes += brightest_streak(view.around(self.place, _LIGHTS_SIDE), spectrum, reach)
        self.found = fit_shapes(spectrum, reach, shakes[:1])
        self.found += [Candidate("shake", taps.within(kernel, reach)) for kernel in shakes]
        self.evidence = self.witness.evidence(self.found)

    def search(self, style: Style | None, best: Tensor) -> None:
        """Add the kernel of one of the `SEARCHES`, where `best` is the best shake so far."""
        start = None if style else best.flip(0, 1)
        kernel = fit_shake(self.view, self.place, self.reach, style or Style(), start)
        self.found.append(Candidate("shake", taps.within(kernel, self.reach)))
        self.evidence = torch.cat([self.evidence, self.witness.evidence(self.found[-1:])])
