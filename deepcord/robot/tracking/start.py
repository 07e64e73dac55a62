"""Where a solve begins: the last estimate, with new nodes placed and new frames joined."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deepcord.costs import edge_costs
from deepcord.graph import FactorGraph
from deepcord.graph.gauge import gauge_nodes
from deepcord.graph.placement.joining import joined
from deepcord.graph.starts import tree_start
from deepcord.linalg.adjacency import label_components
from deepcord.report.arrays import evenly_spaced
from deepcord.robot.arrays import Array, Indices, Mask, find, looked_up
from deepcord.robot.geometry import Geometry
from deepcord.robot.keys import WORLD
from deepcord.robot.tracking.belief import Nodes
from deepcord.robot.tracking.descent import GROSS_COST, Descent
from deepcord.robot.tracking.problem import LocalProblem

WORLD_BODY = -1
_CANDIDATES, _WITNESSES = 12, 48
# Up to this many factors, each new one may be the one that tells a body's places apart.
_FEW = 12
# Each fit sheds the gross outliers of one size, and few logs have more sizes than this.
_TRIMS = 4
# Least squares leaves the minority furthest off, so only costs near the largest are shed.
_TRIMMED_SHARE = 0.9


def carried_over(geometry: Geometry, problem: LocalProblem, before: Nodes) -> Nodes:
    """The last estimate, with each new node placed from its parent, or else as a new body."""
    graph, steps = problem.graph, problem.steps
    places = find(before.keys, graph.keys)
    places[looked_up(before.is_point, places, False) != graph.points] = -1
    poses = looked_up(before.poses, places, geometry.identity(1))
    fresh = before.bodies.max(initial=0) + 1 + np.arange(len(places))
    bodies = np.where(graph.anchors, WORLD_BODY, looked_up(before.bodies, places, fresh))
    evidence = looked_up(before.evidence, places, 0)
    parents, children = find(graph.keys, steps.parents), find(graph.keys, steps.children)
    for step in np.flatnonzero(places[children] < 0):
        parent, child = parents[step], children[step]
        if steps.parents[step] == WORLD:
            poses[child] = steps.motions[step]
        else:
            poses[child] = poses[parent] @ steps.motions[step]
            bodies[child], evidence[child] = bodies[parent], evidence[parent]
    return Nodes(graph.keys, poses, graph.points, bodies, evidence)


def merge_bodies(
    geometry: Geometry, graph: FactorGraph, nodes: Nodes, usable: Mask, trusted: Mask
) -> Indices:
    """Move the bodies that `usable` whole-pose factors join into one frame. Return those it took.

    Of several such factors, the one that most others agree with decides, and a `trusted` one first.
    """
    edges, rigid, chosen = graph.factors.edges.numpy(), graph.factors.rigid.numpy() & usable, []
    while (crossing := rigid & (nodes.bodies[edges[:, 0]] != nodes.bodies[edges[:, 1]])).any():
        crossing &= trusted if (crossing & trusted).any() else True
        pairs = np.sort(nodes.bodies[edges[crossing]], axis=1)
        distinct, counts = np.unique(pairs, axis=0, return_counts=True)
        stays, moves = distinct[counts.argmax()]
        joints = np.flatnonzero(crossing)[(pairs == (stays, moves)).all(1)]
        members = nodes.bodies == moves
        joint, pivot, goal = _best_joint(geometry, graph, nodes.poses, joints, members)
        moved = goal @ geometry.between(nodes.poses[pivot][None], nodes.poses[members])
        nodes.poses[members], nodes.bodies[members] = geometry.normalize(moved), stays
        # What other factors had placed beside the body has been left behind.
        nodes.evidence[:] = 0
        chosen.append(joint)
    return np.array(chosen, dtype=np.int64)


def place_loose_bodies(descent: Descent, nodes: Nodes, kept: Mask, doubtful: Mask) -> Mask:
    """Fit the bodies that only ranges, sightings or partial priors hold.

    A few of those fit in several ways, so a body is placed afresh with each of its first, and then
    whenever they have doubled.

    Returns the `kept` factors, without the `doubtful` ones that proved to be gross outliers.
    """
    graph, bodies = descent.graph, np.unique(nodes.bodies, return_inverse=True)[1]
    pairs = bodies[graph.factors.edges.numpy()]
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    # A landmark's own sightings say nothing about the only body that sees it.
    watchers = np.bincount(np.unique(pairs, axis=0)[:, 1], minlength=len(bodies))
    is_point = np.isin(np.arange(len(bodies)), bodies[graph.points])
    telling = ~is_point[pairs[:, 1]] | (watchers[pairs[:, 1]] > 1)
    counts = np.bincount(np.append(pairs[telling, 0], pairs[:, 1]), minlength=len(bodies))[bodies]
    due = (counts >= 2 * nodes.evidence) | ((counts <= _FEW) & ~graph.points)
    due &= (counts > nodes.evidence) & (nodes.bodies != WORLD_BODY)
    if not due.any():
        return kept
    # Landmarks go where the bodies that see them go.
    due |= graph.points & (due & ~graph.points).any()
    nodes.poses[:], fitting = _trimmed_fit(descent, nodes.poses, bodies, due, kept, doubtful)
    nodes.evidence[due] = counts[due]
    return fitting


def _trimmed_fit(
    descent: Descent, poses: Array, bodies: Indices, movable: Mask, kept: Mask, doubtful: Mask
) -> tuple[Array, Mask]:
    """The poses with the `movable` nodes' bodies fitted to the `kept` factors, and those factors.

    The `doubtful` ones that prove to be gross outliers are left out of both.
    """
    graph = descent.graph
    doubtful = doubtful & np.not_equal(*bodies[graph.factors.edges.numpy().T])
    for _ in range(_TRIMS):
        weights = torch.from_numpy(descent.weights(poses, kept))
        weighted = replace(graph, factors=graph.factors.scaled(weights))
        poses = joined(weighted, torch.from_numpy(poses), bodies, movable).numpy()
        costs = np.where(kept & doubtful, descent.costs(poses), 0)
        if not costs.max() > GROSS_COST:
            break
        kept = kept & (costs < _TRIMMED_SHARE * costs.max())
    return poses, kept


def recomposed(graph: FactorGraph) -> Tensor:
    """The poses composed anew, along the factors whose keys are closest.

    Each part keeps one node where it was, so landmarks stay.
    """
    ends = np.sort(graph.keys[graph.factors.edges.numpy()], axis=1)
    order = np.argsort((ends[:, 1] - ends[:, 0]) * ~graph.priors, kind="stable")
    factors = graph.factors.select(torch.from_numpy(order))
    return tree_start(replace(graph, factors=factors, fixed=gauge_nodes(graph) | graph.points))


def rigid_bodies(graph: FactorGraph, kept: Mask) -> Indices:
    """[n] labels, with `WORLD_BODY` for all that priors on whole poses hold."""
    edges = graph.factors.edges.numpy()[graph.factors.rigid.numpy() & kept]
    bodies = label_components(graph.node_count, edges)
    return np.where(np.isin(bodies, bodies[graph.anchors]), WORLD_BODY, bodies)


def _best_joint(
    geometry: Geometry, graph: FactorGraph, poses: Array, joints: Indices, moving: Mask
) -> tuple[int, int, Array]:
    """The factor, its end among the `moving` nodes, and where that end belongs."""
    joints = joints[evenly_spaced(len(joints), _WITNESSES)]
    factors = graph.factors.select(torch.from_numpy(joints))
    edges, measured = factors.edges.numpy(), factors.measurements.numpy()
    forward = moving[edges[:, 1]]
    held, moved = np.where(forward[:, None], edges, edges[:, ::-1]).T
    goals = poses[held] @ np.where(forward[:, None, None], measured, geometry.inverse(measured))
    apart = np.arange(2 * len(joints)).reshape(2, -1).T
    factors = replace(
        factors, edges=torch.from_numpy(np.where(forward[:, None], apart, apart[:, ::-1]))
    )

    def discord(candidate: int) -> float:
        ends = goals[candidate] @ geometry.between(poses[moved[candidate]][None], poses[moved])
        nodes = torch.from_numpy(np.concatenate([poses[held], ends]))
        return float(edge_costs(nodes, factors).nan_to_num(1e300).log1p().sum())

    best = min(evenly_spaced(len(joints), _CANDIDATES).tolist(), key=discord)
    return int(joints[best]), int(moved[best]), goals[best]
