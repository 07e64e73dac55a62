"""Distributed rejection of false measurements. docs/outliers.md describes the method."""

from deepcord.solvers.robust.graduated import Graduated
from deepcord.solvers.robust.odometry import odometry_start
from deepcord.solvers.robust.screened import Screened
from deepcord.solvers.robust.standing import Standing
from deepcord.solvers.robust.suspects import credible_edges, suspect_edges

__all__ = [
    "Graduated",
    "Screened",
    "Standing",
    "credible_edges",
    "odometry_start",
    "suspect_edges",
]
