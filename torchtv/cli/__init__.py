"""The `torchtv` command. Nothing here imports torch until a command runs."""

from torchtv.cli.app import main

__all__ = ["main"]
