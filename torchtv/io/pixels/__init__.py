"""Conversions of stored samples that all formats share."""
