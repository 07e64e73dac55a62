"""Give a graph the true poses from another file."""

from os import PathLike
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs.kinds import POSE
from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.graph.names import node_name
from deepcord.groups import SE3
from deepcord.io.folders import files_by_robot, folder_entries, is_folder
from deepcord.io.keys import indices_of
from deepcord.io.loader import is_graph_file, read_records
from deepcord.io.nodes import joined, with_truth
from deepcord.io.records import KeyedPoses
from deepcord.io.trajectories import Trajectory

# Seconds. It is evo's default for associating two poses.
_SAME_TIME = 0.01
# Seconds. It spans the samples of a 1 Hz receiver with jitter, but not a missing one.
_LONGEST_GAP = 1.5
# By which the steps of a trajectory may differ from the odometry that they are said to match.
_LENGTH_RATIO = 1.25


def attach_ground_truth(graph: FactorGraph, path: str | PathLike[str]) -> FactorGraph:
    """`graph` with `ground_truth`. Poses that have no match get NaN, and a warning counts the rest.

    `path` is a graph with the same ids, a trajectory, or a folder with one of either for each
    robot. A trajectory is matched by time if the graph has stamps, and otherwise by order.
    """
    path = Path(path)
    files = folder_entries(path)[0] if is_folder(path) else [path]
    if graphs := [file for file in files if is_graph_file(file)]:
        truth = _by_id(graph, graphs)
    else:
        shares = files_by_robot(graph, path, files)
        truth = joined(graph.group, [_by_trajectory(graph, nodes, each) for each, nodes in shares])
    if not np.isin(graph.keys[: graph.pose_count], truth.keys).any():
        raise InputError(
            f"{path} has none of the graph's poses, such as {node_name(graph, 0)}. Give ground "
            "truth with the graph's ids."
        )
    return with_truth(graph, truth)


def _by_id(graph: FactorGraph, files: list[Path]) -> KeyedPoses:
    records = read_records(files)
    if other := next((part for part in records if part.group is not graph.group), None):
        raise InputError(
            f"{other.path} holds {other.group.name}, but the graph is in {graph.group.name}. "
            "Give ground truth in the same group, or as a trajectory."
        )
    has_truth = any(part.truth for part in records)
    return joined(graph.group, [part.truth if has_truth else part.vertices for part in records])


def _by_trajectory(graph: FactorGraph, nodes: NDArray[np.int64], files: list[Path]) -> KeyedPoses:
    poses, found = _matched(graph, nodes, files)
    return KeyedPoses(
        graph.keys[nodes[found]], graph.group.from_rigid(poses[torch.from_numpy(found)])
    )


def _matched(
    graph: FactorGraph, nodes: NDArray[np.int64], files: list[Path]
) -> tuple[Tensor, NDArray[np.bool_]]:
    """[nodes, 4, 4] the rigid pose that the files give each node, and whether they give one."""
    parts, indices = [Trajectory.read(file) for file in files], indices_of(graph.keys[nodes])
    poses, stamps = torch.cat([part.poses for part in parts]), [part.times for part in parts]
    timed = [part for part in stamps if part is not None]
    one_robot = graph.robots is None or len(np.unique(graph.robots[nodes])) == 1
    reason = "the poses cannot be matched by time"
    if not one_robot:
        reason = "one trajectory cannot be matched by time to several robots"
    elif len(parts) == 1 and parts[0].indices is not None and (graph.stamps is None or not timed):
        rows = parts[0].rows_of(indices)
        return poses[rows], rows >= 0
    elif len(timed) == len(stamps):
        times = np.concatenate(timed)
        if graph.stamps is not None:
            sampled, found = _sampled(times, poses, graph.stamps[nodes])
            if found.any():
                return sampled, found
            reason = "none of the graph's times is covered"
        elif np.isin(indices, times).all():
            sampled, found = _sampled(times, poses, indices.astype(float))
            counts = (times % 1 == 0).all() and _has_like_steps(graph, nodes, sampled)
            if len(poses) == len(nodes) or counts:
                return sampled, found
            reason = "its times may be seconds or pose indices, since the graph has no times"
    if len(poses) != len(nodes):
        raise InputError(
            f"{', '.join(map(str, files))}: {reason}, and {len(poses)} poses cannot be matched by "
            f"order to {len(nodes)}. Give the graph's times with --times, or one pose for each "
            "node, or one trajectory for each robot."
        )
    return poses, np.ones(len(nodes), dtype=bool)


def _has_like_steps(graph: FactorGraph, nodes: NDArray[np.int64], truth: Tensor) -> bool:
    """Whether the true poses of these nodes are about as far apart as their edges say."""
    among = graph.subgraph(np.isin(np.arange(graph.node_count), nodes))
    factors = among.factors.select(among.factors.of_kind(POSE))
    if not len(factors):
        return True
    true = SE3.positions(SE3.between(*factors.ends(truth))).norm(dim=1).median()
    measured = graph.group.positions(factors.measurements).norm(dim=1).median()
    return bool(true <= _LENGTH_RATIO * measured and measured <= _LENGTH_RATIO * true)


def _sampled(
    times: NDArray[np.float64], poses: Tensor, wanted: NDArray[np.float64]
) -> tuple[Tensor, NDArray[np.bool_]]:
    """The pose at each wanted time, interpolated across short gaps, and whether there is one."""
    order = np.argsort(times, kind="stable")
    times, poses = times[order], poses[order]
    after = np.searchsorted(times, wanted).clip(0, len(times) - 1)
    before = (after - 1).clip(0)
    nearest = np.where(wanted - times[before] < times[after] - wanted, before, after)
    close = abs(times[nearest] - wanted) <= _SAME_TIME
    gaps = times[after] - times[before]
    inside = ~close & (times[before] < wanted) & (wanted < times[after]) & (gaps <= _LONGEST_GAP)
    first, second = poses[before[inside]], poses[after[inside]]
    fractions = torch.from_numpy((wanted - times[before])[inside] / gaps[inside])[:, None]
    sampled = poses[nearest]
    sampled[inside] = first @ SE3.exp(fractions * SE3.log(SE3.between(first, second)))
    return sampled, close | inside
