"""The parts of `train_automatic.py`."""
