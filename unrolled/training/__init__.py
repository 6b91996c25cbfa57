"""Training a network on examples that are made from clean images."""
