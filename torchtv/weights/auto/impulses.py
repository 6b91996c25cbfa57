"""The automatic weight under impulse noise."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtv._base.tensors import per_image
from torchtv.noise import estimate_sigma
from torchtv.weights.auto import risk
from torchtv.weights.auto.guess import first_weight
from torchtv.weights.auto.search import least
from torchtv.weights.auto.trial import Trial, as_images

FIRST_WEIGHT = (0.53, 1.25)
"""The first weight is a + b √(share of impulses) units: the more impulses, the larger their
clusters. From `scripts/calibrate.py`; the search corrects it."""

_PILOTS, _FIRST_SHARE = 3, 0.04
_STRUCK_RESIDUALS, _STRUCK_CONTRAST = 4.0, 0.56
"""An impulse exceeds both. From `scripts/calibrate_constants.py`."""


def for_impulses(trial: Trial, opening: Sequence[float]) -> tuple[Tensor, Tensor]:
    """Each image's weight, and the level of the noise besides the impulses.

    The impulses are found as the large residuals of a pilot solve.
    """
    data, contrast = trial.data, trial.contrast()
    unit = first_weight(trial, contrast)
    share = torch.full_like(unit, _FIRST_SHARE)
    for _ in range(_PILOTS):
        first = unit * (FIRST_WEIGHT[0] + FIRST_WEIGHT[1] * share.sqrt())
        healed, known = trial.predict(data, first) * trial.known, trial.known
        if healed.shape != data.shape:  # a mosaic is predicted in the channel that each pixel has
            healed, known = healed.sum(1, keepdim=True), known.sum(1, keepdim=True)
        residual = torch.where(known > 0, (healed - data).abs(), torch.nan)
        typical = residual.flatten(1).nanmedian(1).values
        limit = (_STRUCK_RESIDUALS * typical).maximum(_STRUCK_CONTRAST * contrast)
        struck = residual > per_image(limit, data)
        share = trial.mean(struck)
    sigma = trial.job.given("sigma")
    if sigma is None:
        images = as_images(data)
        sigma = estimate_sigma(images, images.ndim - 2, as_images((known > 0) & ~struck))
    estimate = risk.impulse_risk(trial, struck, healed, trial.white(sigma))
    return least(estimate, first, opening), sigma
