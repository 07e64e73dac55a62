"""What the measurements leave open: the world's frame, and sometimes more."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs.kinds.base import turning_axes
from deepcord.graph.factor_graph import FactorGraph
from deepcord.graph.names import key_name
from deepcord.graph.placement.bodies import BodyFit
from deepcord.linalg import factorize
from deepcord.linalg.adjacency import label_components

Mask = NDArray[np.bool_]

# Inverse iteration with this shift keeps what the matrix does not resist, and little else.
_SHIFT, _ITERATIONS, _LEFT_OVER = 1e-12, 3, 1e-3
_KEYS_LISTED = 5


def with_gauge(fixed: Mask, edges: Tensor) -> Mask:
    """[n] the `fixed` nodes, and the first of each part that the [m, 2] `edges` tie to none."""
    components, held = label_components(len(fixed), edges.numpy()), fixed.copy()
    labels, firsts = np.unique(components, return_index=True)
    held[firsts[~np.isin(labels, components[fixed])]] = True
    return held


def gauge_nodes(graph: FactorGraph) -> Mask:
    """[n] `with_gauge`. A landmark that rejection has left by itself has no frame to hold."""
    return with_gauge(graph.fixed, graph.factors.edges) & (graph.fixed | ~graph.points)


def free_nodes(graph: FactorGraph, nodes: Tensor) -> Mask:
    """[n] the nodes that can move at no cost from these [n, size, size], once the gauge is held.

    Factors that fix a whole pose make rigid bodies first, so that a long and soft chain of them is
    not taken for a free one.
    """
    factors, rigid = graph.factors, graph.factors.rigid.numpy()
    bodies = label_components(graph.node_count, factors.edges.numpy()[rigid])
    loose = np.ones(bodies.max() + 1, dtype=bool)
    loose[bodies[gauge_nodes(graph)]] = False
    pairs = bodies[factors.edges.numpy()]
    between = (pairs[:, 0] != pairs[:, 1]) & loose[pairs].any(axis=1)
    if not between.any():
        return loose[bodies]
    joints = factors.select(torch.from_numpy(between))
    fit = BodyFit(joints.scaled(1 / joints.weights.amax(1)), nodes, bodies, loose, 1)
    matrix = fit.linearized(fit.frames).hessian
    diagonal = matrix.blocks[: matrix.pattern.size].diagonal(dim1=1, dim2=2).clone()
    factor = factorize(matrix.damp_(_SHIFT))
    motion = torch.from_numpy(np.random.default_rng(0).standard_normal(diagonal.shape))
    for _ in range(_ITERATIONS):
        motion = _SHIFT * diagonal.sqrt() * factor.solve(diagonal.sqrt() * motion)
    is_point = torch.from_numpy(np.isin(fit.moving_bodies, bodies[graph.points]))
    unseen = (diagonal == 0) & ~(is_point[:, None] & turning_axes(graph.group))
    loose[fit.moving_bodies] = (unseen | ~(motion.abs() < _LEFT_OVER)).any(1).numpy()
    return loose[bodies]


def listed(graph: FactorGraph, nodes: Mask) -> str:
    """Such as '7 poses (a3, a4, a5, a6, a7, ...) and 1 landmark (100)'."""
    parts = []
    for name, keys in (
        ("pose", graph.keys[nodes & ~graph.points & ~graph.anchors]),
        ("landmark", graph.keys[nodes & graph.points]),
    ):
        shown = [key_name(key) for key in keys[:_KEYS_LISTED].tolist()]
        shown += ["..."] * (len(keys) > _KEYS_LISTED)
        parts += [f"{len(keys)} {name}{'s' * (len(keys) > 1)} ({', '.join(shown)})"] * bool(shown)
    return " and ".join(parts)
