from .reconstruction import reconstruct as reconstruct
from .scattered import coil_maps as coil_maps
from .sensitivities import espirit as espirit
