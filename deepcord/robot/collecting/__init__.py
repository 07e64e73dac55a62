"""Whole trajectories, for a robot that asks for them."""
