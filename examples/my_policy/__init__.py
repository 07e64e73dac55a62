"""A policy, a loss and training graphs that need no change to DeepCORD."""
