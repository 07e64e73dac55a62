"""A start for graphs in which landmarks, ranges or partial priors hold the poses together."""

from deepcord.graph.placement.bodies import placed
from deepcord.graph.placement.joining import with_points_placed
from deepcord.graph.placement.start import completed_start

__all__ = ["completed_start", "placed", "with_points_placed"]
