"""Take the drift out of dead reckoning, by following a thinned graph through time.

Over a short time a path is rigid enough to be placed, and a little more of it can always be added
without much error. Early data can also be ambiguous, so a fresh placement competes each time that
the data has doubled.
"""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import Factors, edge_costs
from deepcord.costs.information import isotropic
from deepcord.costs.kinds import POSE, POSITION
from deepcord.graph.factor_graph import FactorGraph
from deepcord.graph.placement.bodies import Indices, Mask, relaxed, thinned
from deepcord.graph.placement.joining import joined
from deepcord.linalg.adjacency import label_components

_MOST_FACTORS, _LEAST_A_PAIR = 800, 6
_STEPS, _ROUNDS, _CONTEST_ROUNDS = 32, 4, 12


def swept(graph: FactorGraph, reckoned: Tensor) -> Tensor:
    """[n, size, size] from dead reckoning. Each pose follows the last one that was kept."""
    ends = np.sort(graph.factors.edges.numpy(), axis=1)
    steps = graph.factors.of_kind(POSE).numpy() & ~graph.priors & (ends[:, 1] - ends[:, 0] == 1)
    chains = label_components(graph.node_count, ends[steps])
    kept, thin = _thinned_graph(graph, reckoned, steps, chains)
    times = _times(graph, chains)[kept]
    poses, rows = reckoned.clone(), torch.from_numpy(kept)
    poses[rows] = _followed(thin, reckoned[rows], chains[kept], times)
    return _carried(graph, poses, reckoned, kept)


def _followed(
    graph: FactorGraph, reckoned: Tensor, chains: Indices, times: NDArray[np.float64]
) -> Tensor:
    first, second = graph.factors.edges.numpy().T
    edge_times = np.maximum(times[first], times[second])
    sighted = np.isin(np.arange(graph.node_count), second[graph.factors.of_kind(POSITION).numpy()])
    poses, known = reckoned.clone(), np.zeros(graph.node_count, dtype=bool)
    for step in range(1, _STEPS + 1):
        edges = edge_times <= np.quantile(edge_times, step / _STEPS)
        active = np.isin(np.arange(graph.node_count), [first[edges], second[edges]])
        part, bodies = graph.subgraph(active, edges), chains[active]
        rows = torch.from_numpy(active)
        carried = _carried(graph, poses, reckoned, known | graph.fixed, chains)[rows]
        movable = ~np.isin(bodies, chains[known]) | (graph.points & ~sighted)[active]
        entries = [joined(part, carried, bodies, movable)]
        if step > 1 and step & (step - 1) == 0:
            entries.append(joined(part, reckoned[rows], bodies))
        rounds = _ROUNDS if len(entries) == 1 else _CONTEST_ROUNDS
        entries = [relaxed(part.factors, entry, ~part.fixed, rounds) for entry in entries]
        poses[rows] = min(entries, key=lambda each: float(edge_costs(each, part.factors).sum()))
        known = active
    return poses


def _carried(
    graph: FactorGraph, poses: Tensor, reckoned: Tensor, known: Mask, chains: Indices | None = None
) -> Tensor:
    """The poses that are not `known`, as dead reckoning has them from the last one that is."""
    nodes = np.arange(graph.node_count)
    leaders = np.maximum.accumulate(np.where(known, nodes, 0))
    follows = ~known & known[leaders] & (nodes < graph.pose_count)
    follows &= chains is None or chains[leaders] == chains
    leaders, carried, rows = leaders[follows], poses.clone(), torch.from_numpy(follows)
    carried[rows] = poses[leaders] @ graph.group.between(reckoned[leaders], reckoned[rows])
    return carried


def _thinned_graph(
    graph: FactorGraph, reckoned: Tensor, steps: Mask, chains: Indices
) -> tuple[Mask, FactorGraph]:
    """Some of the factors that are not `steps`, their nodes, and odometry between those."""
    factors, ends = graph.factors, graph.factors.edges.numpy()
    others = np.flatnonzero(~steps)
    sources = np.where(graph.anchors, -1, chains)
    pairs = np.column_stack([np.sort(sources[ends[others]]), factors.kind_indices.numpy()[others]])
    share = _MOST_FACTORS // len(np.unique(pairs, axis=0))
    chosen = np.zeros(graph.edge_count, dtype=bool)
    chosen[others[thinned(pairs, max(share, _LEAST_A_PAIR))]] = True
    kept = graph.fixed & ~graph.anchors
    kept[ends[chosen]] = kept[np.unique(chains[: graph.pose_count], return_index=True)[1]] = True

    nodes = np.flatnonzero(kept)
    links = torch.from_numpy(np.flatnonzero(chains[nodes[1:]] == chains[nodes[:-1]]))
    before, after = nodes[links.numpy()], nodes[links.numpy() + 1]
    precisions = factors.weights.new_zeros(graph.node_count, factors.weights.shape[1])
    chained = factors.select(torch.from_numpy(steps))
    precisions.index_add_(0, chained.edges.amax(1), chained.weights)
    drift = (1 / precisions).nan_to_num(posinf=0.0).cumsum(0)
    weights = 1 / (drift[after] - drift[before]).maximum(1 / precisions[after])
    odometry = Factors(
        graph.group,
        torch.stack([links, links + 1], 1),
        graph.group.between(reckoned[before], reckoned[after]),
        weights,
        isotropic(graph.group, weights),
    )
    thin = graph.subgraph(kept, chosen)
    return kept, replace(thin, factors=Factors.joined([thin.factors, odometry]))


def _times(graph: FactorGraph, chains: Indices) -> NDArray[np.float64]:
    """[n] the stamps, or else how far along its chain a pose is. Other nodes are always there."""
    _, firsts, sizes = np.unique(chains, return_index=True, return_counts=True)
    along = (np.arange(graph.node_count) - firsts[chains]) / sizes[chains]
    times = along if graph.stamps is None else graph.stamps
    return np.where(np.arange(graph.node_count) < graph.pose_count, times, times.min())
