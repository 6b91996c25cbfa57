"""Tuning a function's parameters by backpropagation."""
