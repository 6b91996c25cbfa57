"""Invertible changes of basis."""
