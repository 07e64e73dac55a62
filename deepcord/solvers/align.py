"""The paper's coarse alignment: a start that needs no joint solve."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deepcord.costs import cost_of
from deepcord.graph import FactorGraph, Partition, Problem
from deepcord.graph.starts import chordal_start, tree_start
from deepcord.network import Links
from deepcord.solvers.central import Central
from deepcord.solvers.driver import run

_TOLERANCE, _ROUNDS = 1e-8, 100


def align_start(graph: FactorGraph, partition: Partition) -> Tensor:
    """[n, size, size] each robot's own optimum, with the frames joined along a spanning tree.

    Each connected piece of a robot's own graph has a frame, and one inter-robot edge joins two
    frames. Fixed nodes stay where they are.
    """
    owners = partition.owners[graph.factors.edges.numpy()]
    inside = owners[:, 0] == owners[:, 1]
    alone = graph.subgraph(np.ones(graph.node_count, dtype=bool), inside)
    start = chordal_start(alone) if cost_of(graph.group).name == "chordal" else tree_start(alone)
    local = run(Central(_TOLERANCE), Problem(alone, partition, start), Links(), _ROUNDS).poses

    # With frames F, an edge asks for F_a X_u Z = F_b X_v, so it measures F_a^-1 F_b.
    group, pieces = graph.group, torch.from_numpy(alone.components())
    bridges = graph.factors.select(torch.from_numpy(~inside))
    first, second = bridges.ends(local)
    offsets = first @ bridges.measurements @ group.inverse(second)
    labels = np.arange(int(pieces.max()) + 1)
    frames = FactorGraph(
        keys=labels.astype(np.uint64),
        factors=replace(bridges, edges=pieces[bridges.edges], measurements=offsets),
        fixed=np.isin(labels, pieces.numpy()[graph.fixed]),
        poses=group.identity(len(labels)),
    )
    return tree_start(frames)[pieces] @ local
