"""Rules that solve several times, refining the last result."""
