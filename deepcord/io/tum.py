"""Write trajectories in the TUM format: `time x y z qx qy qz qw`."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.groups import SE3
from deepcord.io.atomic import write_files
from deepcord.io.keys import indices_of
from deepcord.io.numbers import poses_to_write, spelled, spelled_time


def write_tum(
    path: str | PathLike[str],
    graph: FactorGraph,
    poses: ArrayLike | None = None,
    *,
    robot: str | None = None,
) -> None:
    """Write the rigid part of one robot's `poses`, or of the graph's own.

    `poses` [n, size, size] covers the whole graph. `robot` is one of the graph's `robot_names`,
    and is needed only if there are several. The time is the node's stamp, or else its index.
    """
    chosen = poses_to_write(graph, poses, torch.zeros(graph.landmark_count, graph.group.space_dim))
    if chosen is None:
        raise InputError("the graph has no poses. Pass those of a solution.")
    if robot is None and len(graph.robot_names) <= 1:
        nodes = np.arange(graph.node_count)
    elif robot in graph.robot_names:
        nodes = np.flatnonzero(graph.robots == graph.robot_names.index(robot))
    else:
        raise InputError(f"robot must be one of the graph's {graph.robot_names}, not {robot!r}.")
    write_files({Path(path): tum_lines(graph, chosen, nodes)})


def tum_lines(graph: FactorGraph, poses: Tensor, nodes: NDArray[np.int64]) -> Iterator[str]:
    """The lines of these nodes in order of time. Landmarks and anchors are left out."""
    nodes = nodes[nodes < graph.pose_count]
    known = graph.stamps if graph.nanoseconds is None else graph.nanoseconds
    times = indices_of(graph.keys[nodes]) if known is None else known[nodes]
    order = np.argsort(times, kind="stable")
    packed = SE3.pack(graph.group.to_rigid(poses[torch.from_numpy(nodes[order])]))
    for time, values in zip(times[order].tolist(), spelled(packed), strict=True):
        seconds = time if graph.nanoseconds is None else spelled_time(time)
        yield f"{seconds} {values}"
