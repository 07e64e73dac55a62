"""The result of a solve, and the files that it is saved as."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deepcord.graph import FactorGraph, Partition
from deepcord.io.atomic import write_files
from deepcord.io.g2o_writer import g2o_lines
from deepcord.io.tum import tum_lines
from deepcord.solvers import Status

SUMMARY_VERSION = 1
SUMMARY_FILE = "summary.json"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """Optimised poses, and how they were reached.

    Attributes:
        graph: the graph that was solved.
        partition: the robot that owned each node.
        solver: the solver's name.
        poses: [n, size, size] float64, in the order of `keys`.
        cost: the cost of `poses`, never above `initial_cost`.
        costs: [rounds + 1], where index k is the cost after k rounds.
        bytes_by_robot: [robots] what each robot sent, lost packets included.
        parameters: [rounds, robots, 3] m, d and dt, for solvers that a policy steers.
        seconds: from loaded graph to solution, initialisation included.
        status: why the run ended. `status.advice` explains it.
        warnings: the graph's warnings, and then the solve's.
    """

    graph: FactorGraph
    partition: Partition
    solver: str
    poses: Tensor
    cost: float
    costs: NDArray[np.float64]
    bytes_by_robot: NDArray[np.int64]
    parameters: NDArray[np.float64] | None
    seconds: float
    status: Status
    warnings: tuple[str, ...]

    @property
    def keys(self) -> NDArray[np.uint64]:
        """[n] the nodes' ids, ascending."""
        return self.graph.keys

    @property
    def initial_cost(self) -> float:
        return float(self.costs[0])

    @property
    def rounds(self) -> int:
        return len(self.costs) - 1

    @property
    def bytes_sent(self) -> int:
        """What the whole team sent."""
        return int(self.bytes_by_robot.sum())

    def summary(self) -> dict[str, Any]:
        """Everything but the poses, as plain values that JSON can hold."""
        return {
            "format_version": SUMMARY_VERSION,
            "group": self.graph.group.name,
            "poses": self.graph.node_count,
            "edges": self.graph.edge_count,
            "robots": len(self.partition),
            "robot_names": list(self.partition.names),
            "solver": self.solver,
            "initial_cost": self.initial_cost,
            "cost": self.cost,
            "costs": self.costs.tolist(),
            "rounds": self.rounds,
            "bytes_sent": self.bytes_sent,
            "seconds": self.seconds,
            "status": self.status.value,
            "warnings": list(self.warnings),
        }

    def save(self, folder: str | PathLike[str]) -> None:
        """Write `solution.g2o`, `summary.json` and a `robot_<name>.tum` for each robot.

        They replace an earlier solution in the folder, but only once all have been written.
        """
        folder = Path(folder)
        contents: dict[Path, Iterable[str]] = {
            folder / "solution.g2o": g2o_lines(self.graph, self.poses)
        }
        for robot, name in enumerate(_trajectory_files(self.partition.names)):
            nodes = np.flatnonzero(self.partition.owners == robot)
            contents[folder / name] = tum_lines(self.graph, self.poses, nodes)
        contents[folder / SUMMARY_FILE] = [json.dumps(self.summary(), indent=2)]
        # A larger team's trajectories would otherwise pass for part of this solution.
        written = {path.name.lower() for path in contents}
        stale = [name for name in _earlier_trajectories(folder) if name.lower() not in written]
        write_files(contents)
        for name in stale:
            (folder / name).unlink(missing_ok=True)

    def __repr__(self) -> str:
        return (
            f"Solution(cost {self.initial_cost:.7g} -> {self.cost:.7g}, "
            f"{self.rounds} rounds, {self.status.value})"
        )


def _trajectory_files(robots: Sequence[str]) -> list[str]:
    """File names that are safe and distinct, even where the file system ignores case."""
    stems = [re.sub(r"[^A-Za-z0-9_-]", "_", name)[:100] for name in robots]
    if len({stem.lower() for stem in stems}) < len(stems):
        stems = [f"{index}_{stem}" for index, stem in enumerate(stems)]
    return [f"robot_{stem}.tum" for stem in stems]


def _earlier_trajectories(folder: Path) -> list[str]:
    try:
        return _trajectory_files(json.loads((folder / SUMMARY_FILE).read_bytes())["robot_names"])
    except (OSError, ValueError, KeyError, TypeError):
        return []
