"""Adapters that run a solver's steps on the fused kernels."""
