"""TIFF, with its ImageJ, OME and GeoTIFF dialects."""
