"""Images, psfs, masks and samples in files."""
