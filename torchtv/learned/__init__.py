"""The learned prior: one small network, and the iteration that applies it to any operator."""
