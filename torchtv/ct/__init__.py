"""Computed tomography: from a sinogram, or a scanner's file, to the slice."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
