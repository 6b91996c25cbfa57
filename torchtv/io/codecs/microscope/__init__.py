"""The formats of microscopes' makers, which are read, and then written as OME-TIFF."""
