from .direct import fbp as fbp
from .direct import find_center as find_center
from .files import read as read
from .task import reconstruct as reconstruct
