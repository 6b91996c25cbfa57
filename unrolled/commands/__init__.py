"""The work of the commands in `unrolled.cli`."""
