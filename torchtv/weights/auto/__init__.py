"""The settings of least expected error."""
