from .deepinv import TVDenoiser as TVDenoiser
from .deepinv import TVPrior as TVPrior
from .deepinv import from_deepinv as from_deepinv
from .deepinv import to_deepinv as to_deepinv
from .scipy import to_scipy as to_scipy
from .torchvision import Denoise as Denoise
