"""Solvers that iterate on the penalties' dual fields."""
