"""Tasks on images too large to solve at once: in tiles, and from disk to disk."""
