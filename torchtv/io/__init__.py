"""Images, psfs, masks and samples in files."""

from typing import TYPE_CHECKING

from torchtv._lazy import lazy_exports

if TYPE_CHECKING:
    from torchtv.io.auxiliary import read_mask as read_mask
    from torchtv.io.auxiliary import read_psf as read_psf
    from torchtv.io.development import develop as develop
    from torchtv.io.image import Image as Image
    from torchtv.io.limits import Limits as Limits
    from torchtv.io.metadata import Metadata as Metadata
    from torchtv.io.reader import read as read
    from torchtv.io.samples import Samples as Samples
    from torchtv.io.samples import read_samples as read_samples
    from torchtv.io.writer import write as write

_EXPORTS = {
    "Image": "image",
    "Limits": "limits",
    "Metadata": "metadata",
    "Samples": "samples",
    "develop": "development",
    "read": "reader",
    "read_mask": "auxiliary",
    "read_psf": "auxiliary",
    "read_samples": "samples",
    "write": "writer",
}
__all__ = list(_EXPORTS)
__getattr__, __dir__ = lazy_exports(__name__, _EXPORTS)
