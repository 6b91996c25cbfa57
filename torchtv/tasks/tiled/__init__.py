"""Tasks on images too large to solve at once: what is settled for the whole, and each tile."""
