"""The ways to differentiate a solve."""
