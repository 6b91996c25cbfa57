"""Unrolled networks and tuning by backpropagation."""
