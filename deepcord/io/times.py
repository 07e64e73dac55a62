"""Give a graph its poses' times from another file."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.io.folders import files_by_robot, folder_entries, is_folder
from deepcord.io.keys import indices_of
from deepcord.io.nodes import with_times
from deepcord.io.number_table import NumberTable
from deepcord.io.numbers import parse_times
from deepcord.io.text import read_text
from deepcord.io.trajectories import TUM_WIDTH, Trajectory

_EXPECTED = "'time' (or 'index time', or a trajectory)"
_COUNTERS = ("pose_index", "index", "id")


def attach_times(graph: FactorGraph, path: Path) -> FactorGraph:
    """`graph` with stamps, from one file or from a folder with one for each robot."""
    files = folder_entries(path)[0] if is_folder(path) else [path]
    times: dict[int, int] = {}
    for sources, nodes in files_by_robot(graph, path, files):
        if len(sources) > 1:
            raise InputError(f"the graph names no robots, so name one file in {path}.")
        keys = graph.keys[nodes]
        times.update(zip(keys.tolist(), _nanoseconds(sources[0], keys), strict=True))
    if not all(0 <= time < 2**64 for time in times.values()):
        raise InputError(f"{path} has a time that is negative or far too large. Correct it.")
    return with_times(graph, times)


def _nanoseconds(path: Path, keys: NDArray[np.uint64]) -> list[int]:
    """By index if the file has such a column, and otherwise in the order of the ids."""
    trajectory = _listed(NumberTable.of(read_text(path), 1, _EXPECTED))
    if (times := trajectory.nanoseconds) is None:
        raise InputError(f"{path} has no times. Each line must be {_EXPECTED}.")
    if trajectory.indices is None:
        if len(times) != len(keys):
            raise InputError(f"{path} has {len(times)} times for {len(keys)} poses.")
        return times
    if len(np.unique(indices := indices_of(keys))) < len(keys):
        raise InputError(f"{path} counts one robot's poses. Give a folder, with one for each.")
    if ((found := trajectory.rows_of(indices)) < 0).any():
        raise InputError(f"{path} has no pose_index {indices[found < 0][0]}. Cover every pose.")
    return [times[row] for row in found]


def _listed(table: NumberTable) -> Trajectory:
    """A list of times is a trajectory without poses."""
    rows, width = table.rows, table.width
    counter = next((name for name in _COUNTERS if table.names(name)), None)
    names = table.names(counter) if counter else []
    if counter and "time" in names and len(names) == width:
        rows, width = table.columns(names, [counter, "time"]), 2
    elif width >= TUM_WIDTH:
        return Trajectory.of(table)
    elif width > 2 or (width == 1 and names in ([counter], [counter, "time"])):
        raise rows.text.error(rows.numbers[0], f"this is not {_EXPECTED}. Correct the line.")
    values = rows.values([width])
    indices = values[:, 0].numpy() if width == 2 else None
    return Trajectory(rows.text.path, None, values, parse_times(rows.column(-1)), indices)
