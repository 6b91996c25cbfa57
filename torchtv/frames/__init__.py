"""Several frames of one scene: their motion, their comparison, and their samples."""

from torchtv.frames.samples import estimate_shifts, to_samples

__all__ = ["estimate_shifts", "to_samples"]
