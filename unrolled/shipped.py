"""The trained prior that comes with the package, as networks that can be fine-tuned."""

from torchtv.extend import Grouping, Prior, one_of
from unrolled.learned import NETWORKS, Learned

_CAUTION, _SHARE = 1.0, 0.6  # from `scripts/calibrate_prior.py`


def pretrained(task: str) -> Learned:
    """A new copy of the trained net for "denoise", "deblur", "demosaic", "resample" or "restore".

    It is called like the task of that name, and holds the prior of `regularizer="learned"` as both
    its "grey" and its "colour" one. Nothing is downloaded.
    """
    net = NETWORKS[one_of(task, NETWORKS, "task")]()
    net.priors.update(
        dict.fromkeys(("colour", "grey"), Prior.shipped(with_bayer=task == "demosaic"))
    )
    if task == "denoise":
        net.priors["grouping"] = Grouping(_CAUTION, _SHARE)
    net.is_shipped = True
    return net.eval()
