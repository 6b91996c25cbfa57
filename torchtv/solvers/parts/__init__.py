"""Pieces of mathematics that several solvers share."""
