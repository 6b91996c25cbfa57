"""Fused CPU loops. Each has a plain-torch twin in the layer that calls it."""
