"""One robot's map before it has met anyone, and how that map is moved into a neighbour's frame."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deepcord.costs import Factors, cost_of, edge_costs
from deepcord.errors import InputError
from deepcord.graph import FactorGraph, Partition, Problem, Views
from deepcord.graph.placement import completed_start, placed
from deepcord.graph.starts import chordal_start, tree_start
from deepcord.linalg.adjacency import label_components
from deepcord.network import Links
from deepcord.solvers.central import Central
from deepcord.solvers.driver import run

_TOLERANCE, _ROUNDS = 1e-3, 30
_MOST_CANDIDATES, _MOST_VOTERS = 48, 256
_AGREEING_SHARE = 0.4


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
        fresh = completed_start(graph, chordal_start if is_rigid else tree_start)
    except InputError:
        fresh = completed_start(graph, tree_start)
    best = start if graph.cost(start) <= graph.cost(fresh) else fresh
    problem = Problem(graph, Partition.contiguous(len(start), 1), best)
    return run(Central(_TOLERANCE), problem, Links(), _ROUNDS).poses


def best_motion(bridges: Factors, poses: Tensor, own_count: int) -> Tensor:
    """The T [size, size] for which own poses T X best meet these edges to ghosts.

    Each edge proposes the T that meets it exactly. The proposal with the least low quantile of the
    edges' costs wins, so most of the edges may be wrong as long as they disagree with one another.
    Where no edge measures a whole pose, T is their best fit.
    """
    if not bridges.rigid.any():
        bodies = (np.arange(len(poses)) >= own_count).astype(np.int64)
        moved = placed(bridges, poses, bodies, np.array([True, False]), most=_MOST_VOTERS)
        return moved[0] @ bridges.group.inverse(poses[0])
    group, voters = bridges.group, _thinned(bridges.select(bridges.rigid), _MOST_VOTERS)
    proposers = _thinned(voters, _MOST_CANDIDATES)
    first, second = proposers.ends(poses)
    reached, outgoing = first @ proposers.measurements, proposers.edges[:, 0] < own_count
    motions = torch.where(
        outgoing[:, None, None], second @ group.inverse(reached), reached @ group.inverse(second)
    )
    ends = voters.edges.flatten()
    paired = replace(voters, edges=torch.arange(len(ends)).view(-1, 2))
    points, moves = poses[ends], (ends < own_count)[:, None, None]
    costs = torch.stack([edge_costs((t @ points).where(moves, points), paired) for t in motions])
    rank = min(len(voters) - 1, max(1, int(_AGREEING_SHARE * len(voters))))
    scores = costs.nan_to_num(torch.inf).sort(dim=1).values[:, rank]
    return group.normalize(motions[scores.argmin()])


def _thinned(factors: Factors, most: int) -> Factors:
    return factors.select(slice(None, None, -(-len(factors) // most)))
