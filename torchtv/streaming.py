"""Restore TIFF and Zarr images from disk to disk, in memory that does not grow with their size."""

from torchtv.large.disk.stream import stream

__all__ = ["stream"]
