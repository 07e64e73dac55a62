"""A start for graphs in which landmarks, ranges or partial priors hold the poses together."""

from deepcord.graph.placement.bodies import placed
from deepcord.graph.placement.joining import with_points_placed
from deepcord.graph.placement.outliers import robust_start, unmet
from deepcord.graph.placement.start import completed_start
from deepcord.graph.placement.voting import best_motion

__all__ = [
    "best_motion",
    "completed_start",
    "placed",
    "robust_start",
    "unmet",
    "with_points_placed",
]
