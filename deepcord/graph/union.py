"""Several graphs as the unconnected parts of one, so that the work on them is vectorised."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from deepcord.costs import Factors
from deepcord.graph.factor_graph import FactorGraph
from deepcord.graph.partition import Partition


def disjoint_union(graphs: Sequence[FactorGraph]) -> tuple[FactorGraph, Partition]:
    """One graph of the same group and model, and which of the `graphs` each node came from.

    The edges keep their order, and so do the poses, the landmarks and the anchors. Keys may repeat.
    """
    counts = [graph.node_count for graph in graphs]
    order = np.concatenate([graph.points + 2 * graph.anchors for graph in graphs])
    order = order.argsort(kind="stable")
    places = torch.from_numpy(order.argsort()).split(counts)
    parts = [
        replace(graph.factors, edges=place[graph.factors.edges])
        for graph, place in zip(graphs, places, strict=True)
    ]
    poses = [graph.poses for graph in graphs if graph.poses is not None]
    union = FactorGraph(
        keys=np.concatenate([graph.keys for graph in graphs])[order],
        factors=Factors.joined(parts),
        fixed=np.concatenate([graph.fixed for graph in graphs])[order],
        poses=torch.cat(poses)[order] if len(poses) == len(graphs) else None,
        anchor_count=sum(graph.anchor_count for graph in graphs),
        landmark_count=sum(graph.landmark_count for graph in graphs),
    )
    owners = np.repeat(np.arange(len(graphs)), counts)[order]
    return union, Partition(owners, tuple(map(str, range(len(graphs)))))
