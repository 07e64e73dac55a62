"""Distributed rejection of false loop closures. docs/outliers.md describes the method."""

from deepcord.solvers.robust.odometry import odometry_start, trusted_edges
from deepcord.solvers.robust.solver import robustly
from deepcord.solvers.robust.suspects import suspect_edges

__all__ = ["odometry_start", "robustly", "suspect_edges", "trusted_edges"]
