"""Graphs with known ground truth, from made-up or recorded trajectories."""

from deepcord.synthetic.loop_closures import LoopRule
from deepcord.synthetic.measurements import graph_from_trajectories
from deepcord.synthetic.submaps import simulated_sessions, submap_graph
from deepcord.synthetic.topologies import TOPOLOGIES, generate

__all__ = [
    "TOPOLOGIES",
    "LoopRule",
    "generate",
    "graph_from_trajectories",
    "simulated_sessions",
    "submap_graph",
]
