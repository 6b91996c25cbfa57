"""Blurs and decimation."""
