"""A robot's own measurements, condensed into a few factors between its public poses."""
