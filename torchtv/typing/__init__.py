"""The types in torchtv's signatures, for your own annotations. The choices load no torch."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
