"""A fixed pose as a prior, so that other measurements can outvote it."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from deepcord.costs import Factors
from deepcord.costs.information import isotropic
from deepcord.graph.factor_graph import NODE_COLUMNS, FactorGraph

# The prior is this many times as stiff as the stiffest edge, so a pose that keeps it hardly moves.
_STIFFNESS = 1e4


def sole_fixed_poses(graph: FactorGraph) -> NDArray[np.int64]:
    """Each pose that is the only fixed one of a part which also has priors.

    Exporters fix one pose just to hold the gauge. Several are fixed on purpose.
    """
    components, fixed = graph.components(), np.flatnonzero(graph.fixed & ~graph.anchors)
    alone = np.bincount(components[fixed])[components[fixed]] == 1
    placed = np.isin(components[fixed], components[graph.anchors])
    return fixed[alone & placed & (fixed < graph.pose_count)]


def with_fixed_as_priors(graph: FactorGraph, poses: NDArray[np.int64]) -> FactorGraph:
    """The graph with these fixed poses set free. An anchor and a prior for each come last."""
    assert graph.poses is not None
    group, count = graph.group, len(poses)
    edges = torch.from_numpy(np.column_stack([graph.node_count + np.arange(count), poses]))
    weights = _STIFFNESS * graph.factors.weights.amax(0).expand(count, -1)
    information = isotropic(group, weights) if graph.model == "full" else None
    priors = Factors(group, edges, graph.poses[poses], weights, information)
    rows = np.append(np.arange(graph.node_count), poses)
    present = {name: getattr(graph, name) for name in NODE_COLUMNS}
    columns = {name: values[rows] for name, values in present.items() if values is not None}
    columns["fixed"][poses], columns["poses"][-count:] = False, group.identity()
    return replace(
        graph,
        factors=Factors.joined([graph.factors, priors]),
        information=None,
        anchor_count=graph.anchor_count + count,
        **columns,
    )
