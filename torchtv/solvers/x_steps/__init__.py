"""The ways in which ADMM solves its linear system for x."""
