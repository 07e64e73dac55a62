"""Distributed rejection of false measurements. docs/outliers.md describes the method."""

from deepcord.solvers.robust.graduated import Graduated
from deepcord.solvers.robust.odometry import odometry_start
from deepcord.solvers.robust.screened import Screened
from deepcord.solvers.robust.standing import Standing
from deepcord.solvers.robust.suspects import screen_graph, suspect_edges, would_bend

__all__ = [
    "Graduated",
    "Screened",
    "Standing",
    "odometry_start",
    "screen_graph",
    "suspect_edges",
    "would_bend",
]
