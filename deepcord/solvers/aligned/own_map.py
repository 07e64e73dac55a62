"""One robot's map before it has met anyone, and how that map is moved into a neighbour's frame."""

import numpy as np
import torch
from torch import Tensor

from deepcord.costs import cost_of
from deepcord.errors import InputError
from deepcord.graph import FactorGraph, Partition, Problem, Views
from deepcord.graph.placement import completed_start, robust_start, unmet
from deepcord.graph.placement.start import PoseStart
from deepcord.graph.starts import chordal_start, tree_start
from deepcord.linalg.adjacency import label_components
from deepcord.network import Links
from deepcord.solvers.central import Central
from deepcord.solvers.driver import run

_TOLERANCE, _ROUNDS = 1e-3, 30


def pieces_of(views: Views) -> Tensor:
    """[n] labels of the parts that the robot's own trusted edges connect."""
    edges = views.factors.edges[~views.edge_inter & (views.edge_trust > 0)]
    return torch.from_numpy(label_components(views.own_count, edges.numpy()))


def solved_alone(views: Views, start: Tensor) -> Tensor:
    """[n, size, size] the optimum of the robot's own trusted edges. Held nodes stay at `start`."""
    factors = views.factors.select(~views.edge_inter & (views.edge_trust > 0))
    if not len(factors):
        return start
    pieces, fixed = pieces_of(views).numpy(), views.held.numpy().copy()
    labels, firsts = np.unique(pieces, return_index=True)
    fixed[firsts[~np.isin(labels, pieces[fixed])]] = True
    graph = FactorGraph(
        keys=views.keys[: len(start)],
        factors=factors,
        fixed=fixed,
        poses=start,
        anchor_count=int(views.anchors[: len(start)].sum()),
        landmark_count=int(views.points[: len(start)].sum()),
    )
    try:
        is_rigid = cost_of(graph.group).name == "chordal"
        fresh, graph = _started(graph, chordal_start if is_rigid else tree_start, views)
    except InputError:
        fresh, graph = _started(graph, tree_start, views)
    best = start if graph.cost(start) <= graph.cost(fresh) else fresh
    problem = Problem(graph, Partition.contiguous(len(start), 1), best)
    return run(Central(_TOLERANCE), problem, Links(), _ROUNDS).poses


def _started(graph: FactorGraph, poses: PoseStart, views: Views) -> tuple[Tensor, FactorGraph]:
    """A start, and the graph less what that has passed over, if the views were screened."""
    if views.trust is None:
        return completed_start(graph, poses), graph
    start, priors = robust_start(graph, poses)[0], torch.from_numpy(graph.priors)
    passed_over = unmet(graph.factors, start, priors, torch.zeros_like(priors))
    return start, graph.with_edges(~passed_over.numpy())
