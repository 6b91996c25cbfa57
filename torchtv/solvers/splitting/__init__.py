"""Solvers that step an image and its dual variables in turn."""
