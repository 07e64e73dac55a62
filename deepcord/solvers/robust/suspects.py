"""Whether a solution that kept every edge should not have."""

import torch
from torch import Tensor

from deepcord.costs import edge_costs
from deepcord.graph import FactorGraph, Partition
from deepcord.solvers.robust.odometry import Odometry, trusted_edges
from deepcord.solvers.robust.screening import screen

_MARGIN = 3.0


def suspect_edges(graph: FactorGraph, poses: Tensor) -> int:
    """How many loop closures fit `poses` worse than most, and grossly contradict their neighbours.

    Residuals alone would not do, since least squares spreads an outlier's error over true edges.
    """
    doubtful = torch.from_numpy(~trusted_edges(graph, Partition.of(graph)))
    loops = graph.factors.select(doubtful & graph.factors.rigid)
    if not len(loops):
        return 0
    costs = edge_costs(poses, loops).nan_to_num(torch.inf)
    scores = screen(loops, Odometry.of(graph.factors, graph.node_count)).inconsistency
    return int(((scores > _MARGIN) & (costs >= costs.median())).sum())
