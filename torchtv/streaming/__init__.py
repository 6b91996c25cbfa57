"""Restore TIFF and Zarr images from disk to disk, in memory that does not grow with their size."""

from torchtv.streaming.run import stream

__all__ = ["stream"]
