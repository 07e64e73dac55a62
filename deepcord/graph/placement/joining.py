"""Which bodies of a graph to place, and against which."""

import numpy as np
import torch
from torch import Tensor

from deepcord.graph.factor_graph import FactorGraph
from deepcord.graph.placement.bodies import Indices, Mask, placed


def joined(
    graph: FactorGraph,
    poses: Tensor,
    bodies: Indices,
    movable: Mask | None = None,
    robust: bool = False,
) -> Tensor:
    """Place the bodies of the `movable` [n] nodes, or all. One stays in each connected part."""
    held = graph.fixed if movable is None else graph.fixed | ~movable
    components = graph.components()
    labels, firsts = np.unique(components, return_index=True)
    free = np.ones(bodies.max() + 1, dtype=bool)
    free[bodies[held]] = free[bodies[firsts[~np.isin(labels, components[held])]]] = False

    # A landmark that one body alone sees says nothing about the others.
    first, second = graph.factors.edges.numpy().T
    views = np.unique(np.column_stack([second, bodies[first]]), axis=0)[:, 0]
    private = graph.points & (np.bincount(views, minlength=graph.node_count) < 2)
    poses = placed(
        graph.factors.select(torch.from_numpy(~private[second])), poses, bodies, free, robust=robust
    )
    return with_points_placed(graph, poses, graph.points & free[bodies], robust)


def with_points_placed(
    graph: FactorGraph, poses: Tensor, points: Mask, robust: bool = False
) -> Tensor:
    """Place each of these [n] landmarks by itself, with all poses held."""
    return placed(
        graph.factors,
        poses,
        np.arange(graph.node_count),
        points & ~graph.fixed,
        tries=6,
        robust=robust,
    )
