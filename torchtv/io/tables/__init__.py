"""Samples, psfs and masks in text and array files."""
