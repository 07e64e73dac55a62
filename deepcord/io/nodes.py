"""Give a graph what its files say about nodes: priors, estimates, ground truth and times."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import Factors
from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.graph.placement import completed_start, with_points_placed
from deepcord.graph.starts import tree_start
from deepcord.groups import Group
from deepcord.io.records import KeyedPoses


def joined(group: Group, parts: Iterable[KeyedPoses | None]) -> KeyedPoses:
    """All the poses by ascending id. Where parts disagree, the first wins."""
    given = [KeyedPoses(np.empty(0, np.uint64), group.identity(0)), *filter(None, parts)]
    keys, first = np.unique(np.concatenate([part.keys for part in given]), return_index=True)
    return KeyedPoses(keys, torch.cat([part.poses for part in given])[first])


def anchored(
    poses: NDArray[np.uint64],
    points: NDArray[np.uint64],
    ends: NDArray[np.uint64],
    factors: Factors,
) -> FactorGraph:
    """The graph of factors between the ids `ends`. One that names a node twice is its prior."""
    keys = np.concatenate([poses, points])
    order = np.argsort(keys)
    edges = order[np.searchsorted(keys, ends, sorter=order)]
    priors = edges[:, 0] == edges[:, 1]
    held, ranks = np.unique(edges[priors, 1], return_inverse=True)
    edges[priors, 0] = len(keys) + ranks
    spare = range(2**64 - len(held), 2**64)
    if int(keys.max()) >= spare.start:
        raise InputError(
            f"the id {keys.max()} is too near 2**64 for a graph with priors. Use smaller ids."
        )
    return FactorGraph(
        keys=np.concatenate([keys, np.array(spare, dtype=np.uint64)]),
        factors=replace(factors, edges=torch.from_numpy(edges)),
        fixed=np.arange(len(keys) + len(held)) >= len(keys),
        anchor_count=len(held),
        landmark_count=len(points),
    )


def with_estimate(graph: FactorGraph, vertices: KeyedPoses, fix: Sequence[int]) -> FactorGraph:
    """Set `poses` and `fixed`. Nodes with no vertex are placed from those that have one."""
    poses, known = laid_out(graph, vertices)
    to_fix = np.unique(np.array(fix, dtype=np.uint64))
    fixed = np.isin(graph.keys, to_fix) & known & ~graph.anchors
    if unfixed := len(to_fix) - int(fixed.sum()):
        graph = _warned(
            graph, f"FIX is ignored for {unfixed} nodes, which have no pose to stay at."
        )
    if not known[: graph.pose_count].any():
        if not fixed.any():
            return graph
        # Surveyed landmarks set the frame, though no pose has an estimate.
        poses = completed_start(replace(graph, poses=poses, fixed=known), tree_start)
    elif missing := int((~known).sum()):
        poses = tree_start(replace(graph, poses=poses, fixed=known))
        poses = with_points_placed(graph, poses, graph.points & ~known)
        graph = _warned(graph, f"{missing} nodes have no vertex, and were placed along the edges.")
    return replace(graph, poses=poses, fixed=fixed | graph.anchors)


def with_truth(graph: FactorGraph, truth: KeyedPoses) -> FactorGraph:
    """Set `ground_truth`, with NaN for the poses that it lacks, unless it lacks them all."""
    poses, known = laid_out(graph, truth)
    count = int(known[: graph.pose_count].sum())
    if not count:
        return (
            _warned(graph, "the ground truth has none of the poses.") if len(truth.keys) else graph
        )
    if count < graph.pose_count:
        poses[torch.from_numpy(~known & ~graph.points)] = torch.nan
        graph = _warned(
            graph,
            f"the ground truth matches {count} of the {graph.pose_count} poses, and the trajectory "
            "error is over those.",
        )
    return replace(graph, ground_truth=poses)


def with_times(graph: FactorGraph, nanoseconds: Mapping[int, int]) -> FactorGraph:
    """Set `stamps` and `nanoseconds`, if every pose has a time."""
    if not nanoseconds:
        return graph
    times = [nanoseconds.get(key) for key in graph.keys[: graph.pose_count].tolist()]
    if missing := times.count(None):
        return _warned(graph, f"{missing} poses have no timestamp, so no timestamp is used.")
    exact = graph.with_anchors(np.array(times, dtype=np.uint64))
    seconds = np.array([time / 10**9 for time in exact.tolist()])
    return replace(graph, stamps=seconds, nanoseconds=exact)


def laid_out(graph: FactorGraph, given: KeyedPoses) -> tuple[Tensor, NDArray[np.bool_]]:
    """[n, size, size] poses in the graph's order, and which are known. Anchors always are."""
    keys = graph.keys[: graph.variable_count]
    _, nodes, rows = np.intersect1d(keys, given.keys, return_indices=True)
    poses, known = graph.group.identity(graph.node_count), graph.anchors
    poses[nodes], known[nodes] = given.poses[rows], True
    return poses, known


def _warned(graph: FactorGraph, warning: str) -> FactorGraph:
    return replace(graph, warnings=(*graph.warnings, warning))
