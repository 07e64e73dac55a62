"""A robot's estimate from its own measurements and its teammates' summaries."""
