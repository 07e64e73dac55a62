"""Whether a graph shows signs of false loop closures, by a look at the whole of it."""

import torch
from torch import Tensor

from deepcord.costs import edge_costs
from deepcord.graph import FactorGraph
from deepcord.solvers.robust.odometry import Odometry
from deepcord.solvers.robust.screening import screen
from deepcord.solvers.robust.standing import Standing
from deepcord.solvers.robust.threshold import harmless_costs

# How many times too far from its neighbours a closure must be to alarm a user.
_MARGIN = 3.0


def inconsistencies(graph: FactorGraph) -> Tensor:
    """[m] how far each loop closure is from agreeing with its neighbours. Above 1 is too far."""
    standing, factors = Standing.in_graph(graph), graph.factors
    closures, scores = standing.closures(factors), factors.weights.new_zeros(len(factors))
    odometry = Odometry.of(factors.select(standing.chained), graph.node_count)
    scores[closures] = screen(factors.select(closures), odometry).inconsistency
    return scores


def suspect_edges(graph: FactorGraph, poses: Tensor) -> int:
    """How many loop closures fit `poses` badly, and grossly contradict their neighbours.

    Residuals alone would not do, since least squares spreads an outlier's error over true edges.
    """
    closures = Standing.in_graph(graph).closures(graph.factors)
    costs = edge_costs(poses, graph.factors).nan_to_num(torch.inf)
    misfits = closures & (costs > harmless_costs(poses[: graph.pose_count], graph.factors))
    if not misfits.any():
        return 0
    misfits &= costs >= costs[closures].median()
    return int((misfits & (inconsistencies(graph) > _MARGIN)).sum())
