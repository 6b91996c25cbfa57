"""What a solver is, and the one driver that runs it."""
