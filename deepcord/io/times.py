"""Give a graph its poses' times from another file."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.io.folders import files_by_robot, folder_entries, is_folder
from deepcord.io.keys import indices_of
from deepcord.io.nodes import with_times
from deepcord.io.text import read_text
from deepcord.io.trajectories import NANOSECONDS_FROM, Trajectory, number_table

_EXPECTED = "'time' (or 'index time', or a trajectory)"


def attach_times(graph: FactorGraph, path: Path) -> FactorGraph:
    """`graph` with stamps, from one file or from a folder with one for each robot."""
    files = folder_entries(path)[0] if is_folder(path) else [path]
    seconds: dict[int, float] = {}
    for sources, nodes in files_by_robot(graph, path, files):
        if len(sources) > 1:
            raise InputError(f"the graph names no robots, so name one file in {path}.")
        keys = graph.keys[nodes]
        seconds.update(zip(keys.tolist(), _seconds(sources[0], keys).tolist(), strict=True))
    if not all(0 <= time < 2**64 / 1e9 for time in seconds.values()):
        raise InputError(f"{path} has a time that is negative or far too large. Correct it.")
    return with_times(graph, {key: round(time * 1e9) for key, time in seconds.items()})


def _seconds(path: Path, keys: NDArray[np.uint64]) -> NDArray[np.float64]:
    """By index if the file has such a column, and otherwise in the order of the ids."""
    rows, _, width = number_table(read_text(path), 1, _EXPECTED)
    if width > 2:
        trajectory = Trajectory.read(path)
    else:
        table = rows.values([width])
        times = table[:, -1].numpy() / (1e9 if table[:, -1].max() >= NANOSECONDS_FROM else 1.0)
        trajectory = Trajectory(path, times, table, table[:, 0].numpy() if width == 2 else None)
    if trajectory.times is None:
        raise InputError(f"{path} has no times. Each line must be {_EXPECTED}.")
    if trajectory.indices is not None:
        if len(np.unique(indices := indices_of(keys))) < len(keys):
            raise InputError(f"{path} counts one robot's poses. Give a folder, with one for each.")
        return trajectory.times[trajectory.rows_of(indices)]
    if len(trajectory.times) != len(keys):
        raise InputError(f"{path} has {len(trajectory.times)} times for {len(keys)} poses.")
    return trajectory.times
