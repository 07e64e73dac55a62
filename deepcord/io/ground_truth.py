"""Give a graph the true poses from another file."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs.kinds import POSE
from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.groups import SE3
from deepcord.io.folders import files_by_robot, folder_entries, is_folder
from deepcord.io.keys import indices_of
from deepcord.io.loader import is_graph_file, read_records
from deepcord.io.nodes import joined, laid_out
from deepcord.io.records import NeedsFullModelError
from deepcord.io.trajectories import Trajectory

# Seconds. The first is evo's default for associating two poses.
_SAME_TIME, _LONGEST_GAP = 0.01, 1.0
# By which the steps of a trajectory may differ from the odometry that they are said to match.
_LENGTH_RATIO = 1.25


def attach_ground_truth(graph: FactorGraph, path: str | PathLike[str]) -> FactorGraph:
    """`graph` with `ground_truth` for every pose.

    `path` is a graph with the same ids, a trajectory, or a folder with one of either for each
    robot. A trajectory is matched by time if the graph has stamps, and otherwise by order.
    """
    path = Path(path)
    files = folder_entries(path)[0] if is_folder(path) else [path]
    if graphs := [file for file in files if is_graph_file(file)]:
        return replace(graph, ground_truth=_by_id(graph, path, graphs))
    truth = graph.group.identity(graph.node_count)
    for sources, nodes in files_by_robot(graph, path, files):
        truth[nodes] = graph.group.from_rigid(_matched(graph, nodes, sources))
    return replace(graph, ground_truth=truth)


def _by_id(graph: FactorGraph, path: Path, files: list[Path]) -> Tensor:
    try:
        records = read_records(files)
    except NeedsFullModelError:
        records = read_records(files, "full")
    if other := next((part for part in records if part.group is not graph.group), None):
        raise InputError(
            f"{other.path} holds {other.group.name}, but the graph is in {graph.group.name}. "
            "Give ground truth in the same group, or as a trajectory."
        )
    has_truth = any(part.truth for part in records)
    given = [part.truth if has_truth else part.vertices for part in records]
    poses, known = laid_out(graph, joined(graph.group, given))
    if not (known := known | graph.points).all():
        raise InputError(
            f"{path} has no pose for {int((~known).sum())} nodes, such as "
            f"{graph.keys[~known][0]}. Give ground truth with the graph's ids."
        )
    return poses


def _matched(graph: FactorGraph, nodes: NDArray[np.int64], files: list[Path]) -> Tensor:
    """[nodes, 4, 4] the rigid pose that the files give each node."""
    parts, indices = [Trajectory.read(file) for file in files], indices_of(graph.keys[nodes])
    poses, stamps = torch.cat([part.poses for part in parts]), [part.times for part in parts]
    timed = [part for part in stamps if part is not None]
    one_robot = graph.robots is None or len(np.unique(graph.robots[nodes])) == 1
    reason = "the poses cannot be matched by time"
    if not one_robot:
        reason = "one trajectory cannot be matched by time to several robots"
    elif len(parts) == 1 and parts[0].indices is not None and (graph.stamps is None or not timed):
        return poses[parts[0].rows_of(indices)]
    elif len(timed) == len(stamps):
        times = np.concatenate(timed)
        if graph.stamps is not None:
            sampled, found = _sampled(times, poses, graph.stamps[nodes])
            if found.all():
                return sampled
            reason = f"{int((~found).sum())} of the graph's times are not covered"
            if found.any():
                raise InputError(f"{files[0]}: {reason}. Give ground truth for the whole run.")
        elif np.isin(indices, times).all():
            sampled = _sampled(times, poses, indices.astype(float))[0]
            counts = (times % 1 == 0).all() and _has_like_steps(graph, nodes, sampled)
            if len(poses) == len(nodes) or counts:
                return sampled
            reason = "its times may be seconds or pose indices, since the graph has no times"
    if len(poses) != len(nodes):
        raise InputError(
            f"{', '.join(map(str, files))}: {reason}, and {len(poses)} poses cannot be matched by "
            f"order to {len(nodes)}. Give the graph's times with --times, or one pose for each "
            "node, or one trajectory for each robot."
        )
    return poses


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
