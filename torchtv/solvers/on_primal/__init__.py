"""Solvers that iterate on the image alone."""
