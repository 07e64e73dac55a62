"""First estimates [n, size, size] of a graph's poses.

Fixed nodes keep their entry of `graph.poses` and anchor their connected component. Any other
component is anchored by placing its first node at the identity.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from torch import Tensor

from deepcord.compiled import kernel
from deepcord.costs import cost_of, edge_costs
from deepcord.errors import InputError
from deepcord.graph.factor_graph import FactorGraph
from deepcord.graph.partition import Partition
from deepcord.groups import Group
from deepcord.groups.affine import affine
from deepcord.linalg import BlockMatrix, BlockPattern, factorize, host_array

_WEIGHT_RANGE = 1e13


def default_start(graph: FactorGraph) -> Tensor:
    """The chordal start where there is one, and otherwise the graph's poses or the tree."""
    if cost_of(graph.group).name == "chordal":
        return chordal_start(graph)
    return tree_start(graph) if graph.poses is None else file_start(graph)


def file_start(graph: FactorGraph) -> Tensor:
    """The poses that came with the graph, moved into the frame of its priors.

    A component with no fixed pose moves as one body onto its strongest prior, if that is cheaper.
    """
    if graph.poses is None:
        raise InputError(
            "The graph does not come with a pose for every node, so it cannot start from them. "
            "Add the poses, or choose another start, such as --init tree."
        )
    poses, components = graph.poses.clone(), graph.components()
    priors = graph.factors.select(torch.from_numpy(graph.priors) & graph.factors.rigid)
    if not len(priors):
        return poses
    priors = priors.select(priors.weights.prod(1).argsort(descending=True, stable=True))
    targets = priors.edges[:, 1]
    parts = components[targets.numpy()]
    placed, strongest = np.unique(parts, return_index=True)
    shifts = graph.group.identity(int(components.max()) + 1)
    shifts[placed] = (priors.measurements @ graph.group.inverse(poses[targets]))[strongest]
    moved = torch.where(torch.tensor(graph.fixed)[:, None, None], poses, shifts[components] @ poses)
    savings = (edge_costs(poses, priors) - edge_costs(moved, priors)).numpy()
    moves = np.bincount(parts, savings, len(shifts)) > 0
    moves[components[graph.fixed & ~graph.anchors]] = False
    return torch.where(torch.from_numpy(moves[components])[:, None, None], moved, poses)


def chordal_start(graph: FactorGraph) -> Tensor:
    """The chordal relaxation, for SE(2) and SE(3).

    It minimises the sum of kappa |R_u R_z - R_v|^2 over unconstrained matrices, rounds those to
    rotations, and then minimises the sum of tau |t_u + R_u t_z - t_v|^2 over the translations.
    """
    group, factors = graph.group, graph.factors
    if cost_of(group).name != "chordal":
        raise InputError(
            f"The chordal start needs SE(2) or SE(3), and this graph is in {group.name}. "
            "Use --init tree, or --init file if the graph has poses."
        )
    anchors, guess = _anchors(graph)
    factors = factors.select(factors.edges[:, 0] != factors.edges[:, 1])
    edges, measurements = factors.edges, factors.measurements
    kappa, tau = (_within_precision(weights) for weights in factors.weights.unbind(1))
    free = torch.from_numpy(np.flatnonzero(~anchors))
    rows = np.where(anchors, -1, np.cumsum(~anchors) - 1)
    pattern = BlockPattern.from_pairs(len(free), torch.from_numpy(rows[edges.numpy()]))

    # Transposed, R_v^T = R_z^T R_u^T: each column is a problem of its own, with one matrix for all.
    turns, relaxed = measurements[:, :-1, :-1].mT, guess[:, :-1, :-1].mT.contiguous()
    first, second = factors.ends(relaxed)
    step = _least_squares_step(pattern, kappa, turns, turns @ first - second)
    relaxed = relaxed.index_select(0, free) + step
    rounded = group.normalize(affine(relaxed.mT, guess[:, :-1, -1].index_select(0, free)))
    poses = guess.index_copy(0, free, rounded)

    first, second = factors.ends(poses)
    offsets = first[:, :-1, :-1] @ measurements[:, :-1, -1:]
    errors = (first[:, :-1, -1:] - second[:, :-1, -1:] + offsets).mT
    ones = errors.new_ones(len(edges), 1, 1)
    poses[free, :-1, -1] += _least_squares_step(pattern, tau, ones, errors)[:, 0]
    return poses


def tree_start(graph: FactorGraph) -> Tensor:
    """Measurements composed along a spanning forest that prefers odometry, for any group."""
    anchors, poses = _anchors(graph)
    parents, links = (torch.from_numpy(array) for array in _spanning_forest(graph, anchors))
    pending = torch.from_numpy(np.flatnonzero(~anchors))
    steps = graph.factors.measurements[links[pending]]
    backwards = graph.factors.edges[links[pending], 0] == pending
    steps[backwards] = graph.group.inverse(steps[backwards])
    poses[pending] = steps

    # poses[v] is relative to parents[v]. Each pass doubles that reach, until it is the world.
    while len(pending) > 0:
        above = parents[pending]
        poses[pending] = poses[above] @ poses[pending]
        parents[pending] = parents[above]
        pending = pending[parents[pending] != graph.node_count]
    return poses


def perturbed(
    group: Group,
    poses: Tensor,
    rotation: float,
    translation: float,
    seed: int,
    partition: Partition | None = None,
) -> Tensor:
    """X exp(d), for Gaussian rigid twists d with these deviations on each axis, in rad and m.

    Each node has a draw of its own. With a `partition`, each robot's first node has one, and
    carries the robot's other nodes along.
    """
    if not all(math.isfinite(value) and value >= 0 for value in (rotation, translation)):
        raise InputError(f"Deviations must be finite and from 0, not {rotation} and {translation}.")
    count = len(poses) if partition is None else len(partition)
    angular, linear = torch.from_numpy(np.random.default_rng(seed).standard_normal((2, count, 3)))
    twists = group.twist(rotation * angular, translation * linear)
    if partition is None:
        return group.retract(poses, twists)
    _, firsts, robots = np.unique(partition.owners, return_index=True, return_inverse=True)
    pivots = poses[firsts[robots]]
    return group.retract(pivots, twists[partition.owners]) @ group.between(pivots, poses)


def _anchors(graph: FactorGraph) -> tuple[NDArray[np.bool_], Tensor]:
    """The anchored nodes, and poses that put each other node on an anchor of its component."""
    components, fixed = graph.components(), graph.fixed
    fixed_first = np.argsort(~fixed, kind="stable")
    leaders = fixed_first[np.unique(components[fixed_first], return_index=True)[1]]
    anchors = fixed.copy()
    anchors[leaders] = True
    poses = graph.group.identity(graph.node_count)
    if (fixed & ~graph.anchors).any():
        if graph.poses is None:
            raise InputError("The graph has fixed nodes but no poses. Add poses, or fix no node.")
        poses = torch.where(torch.tensor(fixed)[:, None, None], graph.poses, poses)
    sources = np.where(anchors, np.arange(graph.node_count), leaders[components])
    return anchors, poses[torch.from_numpy(sources)]


def _within_precision(weights: Tensor) -> Tensor:
    """Raise the weights that would vanish beside the largest and leave a singular system."""
    return weights.clamp(min=float(weights.max()) / _WEIGHT_RANGE) if len(weights) else weights


def _least_squares_step(
    pattern: BlockPattern, weights: Tensor, maps: Tensor, errors: Tensor
) -> Tensor:
    """The y [size, b, k] that minimises the sum of w |error + A y_u - y_v|^2; held ends stay 0.

    `weights` is w [m], `maps` is A [m, b, b], and `errors` is [m, b, k].
    """
    b = maps.shape[-1]
    blocks, rhs = np.zeros((pattern.block_count, b, b)), np.zeros((pattern.size, *errors.shape[1:]))
    terms = host_array(weights), host_array(maps), host_array(errors)
    _normal_equations(pattern.rows.numpy(), pattern.slots.numpy(), *terms, blocks, rhs)
    factor = factorize(BlockMatrix(pattern, torch.from_numpy(blocks)))
    if factor.failed.any():
        raise InputError(
            "The chordal start is singular in double precision, because the edge weights differ "
            "too much. Check the information matrices, or use --init tree."
        )
    return factor.solve(torch.from_numpy(rhs))


@kernel
def _normal_equations(
    rows: np.ndarray,
    slots: np.ndarray,
    weights: np.ndarray,
    maps: np.ndarray,
    errors: np.ndarray,
    blocks: np.ndarray,
    rhs: np.ndarray,
) -> None:
    _, b, columns = errors.shape
    for edge in range(len(rows)):
        u, v, slot, weight = rows[edge, 0], rows[edge, 1], slots[edge], weights[edge]
        for i in range(b):
            if v >= 0:
                blocks[v, i, i] += weight
                for k in range(columns):
                    rhs[v, i, k] += weight * errors[edge, i, k]
            for j in range(b):
                entry = weight * maps[edge, i, j]
                if u >= 0:
                    for k in range(b):
                        blocks[u, j, k] += entry * maps[edge, i, k]
                    for k in range(columns):
                        rhs[u, j, k] -= entry * errors[edge, i, k]
                if slot >= 0 and v > u:
                    blocks[slot, i, j] -= entry
                elif slot >= 0:
                    blocks[slot, j, i] -= entry


def _spanning_forest(
    graph: FactorGraph, anchors: NDArray[np.bool_]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Each node's parent, and the edge that joins them. The parent of an anchor is node n.

    Edges between consecutive ids are taken first, and otherwise the earlier edge wins.
    """
    n, edges = graph.node_count, np.sort(graph.factors.edges.numpy(), axis=1)
    consecutive = graph.keys[edges[:, 1]] - graph.keys[edges[:, 0]] == 1
    preferred = np.argsort(~consecutive, kind="stable")
    roots = np.flatnonzero(anchors)
    pairs = np.vstack([np.column_stack([roots, np.full_like(roots, n)]), edges[preferred]])
    sources = np.concatenate([np.full_like(roots, -1), preferred])

    # A pair's weight is its rank, so the weights of the tree tell which edges it is made of.
    ranks = np.unique(pairs[:, 0] * (n + 1) + pairs[:, 1], return_index=True)[1]
    ranked = csr_matrix((ranks + 1.0, tuple(pairs[ranks].T)), shape=(n + 1, n + 1))
    tree = minimum_spanning_tree(ranked).tocoo()
    parents = breadth_first_order(tree, n, directed=False)[1].astype(np.int64)
    children = np.where(parents[tree.row] == tree.col, tree.row, tree.col)
    links = np.empty(n, dtype=np.int64)
    links[children] = sources[tree.data.astype(np.int64) - 1]
    return parents[:n], links
