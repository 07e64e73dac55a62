"""Distributed rejection of false loop closures. docs/outliers.md describes the method."""

from deepcord.solvers.robust.graduated import Graduated
from deepcord.solvers.robust.odometry import odometry_start, trusted_edges
from deepcord.solvers.robust.screened import Screened
from deepcord.solvers.robust.suspects import suspect_edges

__all__ = ["Graduated", "Screened", "odometry_start", "suspect_edges", "trusted_edges"]
