"""What is settled for each scan before its weight: the axis, the grid and the detectors."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import readable
from torchtv._base.warnings import DataWarning, warn
from torchtv.calls.batches import of_image
from torchtv.calls.job import Job, Outcome, WeightRule
from torchtv.calls.missing import ignoring
from torchtv.ct.detectors import Detectors
from torchtv.ct.direct import common_axis
from torchtv.ct.sinograms import open_beam, planes_of
from torchtv.ct.weight import FLOOR, ScanWeight
from torchtv.models.fidelity import checked_confidence
from torchtv.models.tomography import first_image, tomography
from torchtv.operators import Crop, Operator, Radon
from torchtv.operators.projectors.beams import Projector
from torchtv.operators.projectors.offsets import LessOffsets

_BEYOND = 1.5  # how much wider than the detector an object that it cuts off is taken to be


@dataclass(frozen=True)
class Scanner(WeightRule):
    """States each image's problem from what its sinogram shows, and then hands it to `rule`.

    Attributes:
        operator: The caller's geometry, in place of parallel views about `center`.
        stripes: Whether to fit the detectors' offsets, and leave out the broken ones.
    """

    takes_one_image = True
    reads_data = property(lambda self: self.rule.reads_data)  # type: ignore[assignment]

    angles: Tensor
    center: Tensor | None
    operator: Operator | None
    stripes: bool
    rule: WeightRule

    def for_image(self, job: Job, index: int) -> "Scanner":
        center = of_image(self.center, "center", job, index)
        return replace(self, rule=self.rule.for_image(job, index), center=center)

    def solve(self, job: Job) -> Outcome:
        settings: dict[str, object] = {}
        center, rule, count = self.center, self.rule, job.data.shape[-1]
        if not readable(job.data):
            if self.stripes or center is self.operator is None:
                raise ValueError(
                    "nothing can be found from the data inside a torch.func transform or a traced "
                    "graph: give center and stripes=False"
                )
            return rule.solve(self.stated(job, center, margin=0, spread=None))
        planes = planes_of(job.data)
        if open_beam(planes[len(planes) // 2]):
            warn(
                "the sinogram is brightest at its edges, as the light that came through is: give "
                "-log(counts / flat), or read the file with torchtv.ct.read",
                DataWarning,
            )
        if self.operator is None and center is None:
            center = torch.tensor([common_axis(planes, self.angles)], dtype=torch.float64)
            settings["center"] = center
        known = self.operator.center if isinstance(self.operator, Projector) else center
        axis = None if known is None else known.item()
        found = [Detectors.of(plane) for plane in planes]
        peak = max(own.peak for own in found)
        level = float(np.sqrt(np.mean([own.sigma**2 for own in found])))
        job = replace(job, estimate_sigma=partial(job.data.new_full, (1,), level))
        spread, rows = None, (*job.data.shape[:-2], 1, count)
        if self.stripes and peak:
            if (broken := np.stack([own.broken for own in found])).any():
                job = ignoring(job, torch.from_numpy(broken).reshape(rows).to(job.data.device))
            offsets = np.stack([own.offsets(axis) for own in found]).reshape(rows)
            spread = torch.from_numpy(offsets / math.hypot(level, FLOOR * peak)).to(job.data.dtype)
        margin = 0 if axis is None else max(_margin(own, axis) for own in found)
        job = self.stated(job, center, margin, spread)
        rule = ScanWeight(peak) if isinstance(rule, ScanWeight) else rule
        outcome = rule.choose(job).solve(job)
        return replace(outcome, settings=outcome.settings | settings)

    def stated(self, job: Job, center: Tensor | None, margin: int, spread: Tensor | None) -> Job:
        """The job with its model, on a grid that is `margin` wider on each side than the result.

        `spread` is the likely size of each detector's offset, over the noise's.
        """
        data, operator, output = job.data, self.operator, None
        if operator is None:
            count = data.shape[-1]
            operator = Radon(self.angles, (count + 2 * margin,) * 2, count, center)
            output = Crop([(margin, margin)] * 2) if margin else None
        start = first_image(data, operator)
        if spread is not None and spread.any():
            confidence = checked_confidence(job.options.confidence, data)
            trust = torch.ones_like(data) if confidence is None else confidence.expand(data.shape)
            less = LessOffsets.of(spread.to(data.device), trust.nan_to_num(posinf=1))
            data, operator = less(data), less @ operator
        model = partial(tomography, operator=operator, start=start, output=output)
        return replace(job, data=data, model=model)


def _margin(found: Detectors, axis: float) -> int:
    """How far the object may reach past a result that is as wide as the detector."""
    count = len(found.broken)
    ends = zip(found.shadow, (0, count - 1), strict=True)
    reach = max(abs(place - axis) * (_BEYOND if place == end else 1.02) for place, end in ends)
    return min(max(0, math.ceil(reach - (count - 1) // 2)), count)
