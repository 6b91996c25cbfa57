"""TIFF and Zarr files as lazy arrays."""
