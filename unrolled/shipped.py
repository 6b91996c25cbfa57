"""The trained networks that come with the package."""

from pathlib import Path

from torchtv.extend import one_of
from unrolled.guard import Guard
from unrolled.learned import NETWORKS, Learned
from unrolled.saving import load

FOLDER = Path(__file__).parent / "weights"


def pretrained(task: str) -> Learned:
    """A new copy of the trained net for "denoise", "deblur", "demosaic" or "resample".

    It is called like the task of that name. Nothing is downloaded.
    """
    net = NETWORKS[one_of(task, NETWORKS, "task")]()
    for path in sorted(FOLDER.glob(f"{task}-*.safetensors")):
        net.priors.update(dict(load(path).priors.items()))
    if not net.priors:
        raise FileNotFoundError(f"{FOLDER} has no weights for {task}: install torchtv again")
    if task == "deblur":
        net.priors["guard"] = Guard()
    net.is_shipped = True
    return net.eval()
