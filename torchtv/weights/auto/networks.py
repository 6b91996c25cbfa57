"""The shipped networks. `scripts/train_automatic.py` makes them."""

from pathlib import Path

FOLDER, FORMAT = Path(__file__).parent, "1"
LEAST_SIDE = 16
"""Of an image, in which they can see enough."""
