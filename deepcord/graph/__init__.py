"""Factor graphs, their partition among robots, and the robots' local views."""

from deepcord.graph.batch import Batch, Problem, Reach
from deepcord.graph.factor_graph import FactorGraph
from deepcord.graph.partition import Partition
from deepcord.graph.views import Views

__all__ = ["Batch", "FactorGraph", "Partition", "Problem", "Reach", "Views"]
