"""Give a graph the true poses from another file."""

import re
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.groups import SE3
from deepcord.io.keys import indices_of
from deepcord.io.loader import folder_entries, is_folder, is_graph_file, read_records
from deepcord.io.nodes import joined, laid_out
from deepcord.io.trajectories import read_trajectory

# Seconds. The first is evo's default for associating two poses.
_SAME_TIME, _LONGEST_GAP = 0.01, 1.0
_TRAJECTORY_SUFFIXES = {".tum", ".txt", ".csv", ".kitti", ""}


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
    for sources, nodes in _shares(graph, path, files):
        truth[nodes] = graph.group.from_rigid(_matched(graph, nodes, sources))
    return replace(graph, ground_truth=truth)


def _by_id(graph: FactorGraph, path: Path, files: list[Path]) -> Tensor:
    records = read_records(files)
    if other := next((part for part in records if part.group is not graph.group), None):
        raise InputError(
            f"{other.path} holds {other.group.name}, but the graph is in {graph.group.name}. "
            "Give ground truth in the same group, or as a trajectory."
        )
    has_truth = any(part.truth for part in records)
    given = [part.truth if has_truth else part.vertices for part in records]
    poses, known = laid_out(graph, joined(graph.group, given))
    if not known.all():
        raise InputError(
            f"{path} has no pose for {int((~known).sum())} nodes, such as "
            f"{graph.keys[~known][0]}. Give ground truth with the graph's ids."
        )
    return poses


def _shares(
    graph: FactorGraph, path: Path, files: list[Path]
) -> list[tuple[list[Path], NDArray[np.int64]]]:
    """Which files cover which nodes."""
    everyone = np.arange(graph.pose_count)
    if files == [path]:
        return [(files, everyone)]
    names = {file: Path(file.name.removesuffix(".gz")) for file in files}
    files = [file for file in files if names[file].suffix.lower() in _TRAJECTORY_SUFFIXES]
    if not files:
        raise InputError(f"{path} holds no graph and no .tum, .txt or .csv file. Check the path.")
    if graph.robots is None:
        return [(sorted(files, key=_natural_order), everyone)]
    shares = []
    for robot, name in enumerate(graph.robot_names):
        word = re.compile(rf"(?:^|[^A-Za-z0-9]|[Rr]obot){re.escape(name)}(?![A-Za-z0-9])")
        named = [file for file in files if word.search(names[file].stem)]
        if len(named) != 1:
            raise InputError(
                f"{path} has {len(named)} trajectories named for robot {name!r}. "
                f"Give exactly one, such as robot_{name}.tum."
            )
        shares.append((named, everyone[graph.robots[everyone] == robot]))
    return shares


def _natural_order(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)


def _matched(graph: FactorGraph, nodes: NDArray[np.int64], files: list[Path]) -> Tensor:
    """[nodes, 4, 4] the rigid pose that the files give each node."""
    parts = [read_trajectory(file) for file in files]
    poses, stamps = torch.cat([part[1] for part in parts]), [part[0] for part in parts]
    timed = [part for part in stamps if part is not None]
    one_robot = graph.robots is None or len(np.unique(graph.robots[nodes])) == 1
    reason = "the poses cannot be matched by time"
    if not one_robot:
        reason = "one trajectory cannot be matched by time to several robots"
    elif len(timed) == len(stamps):
        times = np.concatenate(timed)
        if graph.stamps is not None:
            sampled, found = _sampled(times, poses, graph.stamps[nodes])
            if found.all():
                return sampled
            reason = f"{int((~found).sum())} of the graph's times are not covered"
            if found.any():
                raise InputError(f"{files[0]}: {reason}. Give ground truth for the whole run.")
        elif np.isin(indices := indices_of(graph.keys[nodes]).astype(float), times).all():
            return _sampled(times, poses, indices)[0]
    if len(poses) != len(nodes):
        raise InputError(
            f"{', '.join(map(str, files))}: {reason}, and {len(poses)} poses cannot be matched by "
            f"order to {len(nodes)}. Give one pose for each node, or one trajectory for each robot."
        )
    return poses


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
