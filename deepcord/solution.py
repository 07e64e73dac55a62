"""The result of a solve, and the files that it is saved as."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.graph import FactorGraph, Partition
from deepcord.graph.alignment import trajectory_error
from deepcord.graph.marginals import Covariances
from deepcord.graph.models import under_full_model
from deepcord.io.g2o_writer import g2o_lines
from deepcord.io.results_folder import (
    GRAPH_FILE,
    REJECTED_FILE,
    REPORT_FILE,
    SUMMARY_FILE,
    replace_results,
    trajectory_files,
)
from deepcord.io.tum import tum_lines
from deepcord.noise.classes import deviation_table
from deepcord.report.page import report_page
from deepcord.report.rejected import rejected_edges, rejected_lines
from deepcord.report.scene import Cloud, scene
from deepcord.solvers import Status
from deepcord.solvers.noise import classes_in

SUMMARY_VERSION = 1


class Attachments(NamedTuple):
    """What a dense map adds to a result folder: entries of the summary, files, and points."""

    summary: Mapping[str, Any] = {}
    files: Mapping[str, Iterable[bytes]] = {}
    cloud: Cloud | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """Optimised poses, and how they were reached.

    Attributes:
        graph: the graph that was solved, with the estimated information if there is any.
        stated: the graph as it was given, if the noise was estimated.
        partition: the robot that owned each node.
        solver: the solver's name.
        poses: [n, size, size] float64, in the order of `keys`.
        landmarks: [p, space_dim], in the order of `landmark_keys`.
        start: the poses that the first round began from, in the same order.
        rejected: [m] the graph's edges that a robust solve left out, and None for any other solve.
        released: the fixed poses that it outvoted, as indices into `keys`.
        cost: the cost of `poses` without the rejected edges, never above `initial_cost`.
        costs: [rounds + 1], where index k is the cost after k rounds. The first and the last leave
            out the `rejected` edges, and the others those that were rejected at the time.
        bytes_by_robot: [robots] what each robot sent, lost packets included.
        parameters: [rounds, robots, 3] m, d and dt, for solvers that a policy steers.
        seconds: from loaded graph to solution, initialisation included.
        status: why the run ended. `status.advice` explains it.
        warnings: the graph's warnings, and then the solve's.
    """

    graph: FactorGraph
    stated: FactorGraph | None = None
    partition: Partition
    solver: str
    poses: Tensor
    landmarks: Tensor = field(default_factory=lambda: torch.empty(0))
    start: Tensor
    rejected: NDArray[np.bool_] | None
    released: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    cost: float
    costs: NDArray[np.float64]
    bytes_by_robot: NDArray[np.int64]
    parameters: NDArray[np.float64] | None
    seconds: float
    status: Status
    warnings: tuple[str, ...]

    def __post_init__(self) -> None:
        points = self.landmarks.double().reshape(-1, self.graph.group.space_dim)
        object.__setattr__(self, "landmarks", points)

    @property
    def keys(self) -> NDArray[np.uint64]:
        """[n] the nodes' ids, ascending."""
        return self.graph.keys[: self.graph.pose_count]

    @property
    def landmark_keys(self) -> NDArray[np.uint64]:
        """[p] ascending."""
        return self.graph.landmark_keys

    @property
    def nodes(self) -> Tensor:
        """[size, size] for each of the graph's nodes, landmarks and anchors too."""
        return self.graph.node_poses(self.poses, self.landmarks)

    @property
    def accepted(self) -> FactorGraph:
        """The graph without what was rejected."""
        return self.graph.without(self.rejected, self.released)

    def covariances(self, keys: Iterable[int] | None = None) -> Covariances:
        """The marginal covariances of these poses and landmarks, or of all, computed centrally.

        They follow from whole information matrices, also under the chordal model: the estimated
        ones, or else the source's.
        """
        return Covariances(under_full_model(self.accepted), self.nodes, keys)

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

    @property
    def rejected_edges(self) -> list[dict[str, Any]] | None:
        """The rows of `rejected.csv`, or None if the solve was not robust."""
        if self.rejected is None:
            return None
        return rejected_edges(self.graph, self.partition, self.nodes, self.rejected, self.released)

    @property
    def noise(self) -> list[dict[str, Any]] | None:
        """The stated and the found deviations by robot and class, or None if all were trusted."""
        if self.stated is None:
            return None
        graph, factors, owners = self.graph, self.graph.factors, self.partition.owners
        stated, found = self.stated.factors.information, factors.information
        assert stated is not None and found is not None
        classes = classes_in(graph, self.partition)
        robots = np.array(self.partition.names)[owners[factors.edges[:, 0].numpy()]]
        return deviation_table(stated, found, classes, robots, factors.known_kinds)

    @property
    def trajectory_error(self) -> float | None:
        """The RMS distance of the `matched_poses` from the truth, after one rigid alignment."""
        if self.graph.ground_truth is None:
            return None
        truth = self.graph.ground_truth[: self.graph.pose_count]
        return trajectory_error(self.graph.group, self.poses, truth)

    @property
    def matched_poses(self) -> int | None:
        """How many poses have a true pose, or None without ground truth."""
        if self.graph.ground_truth is None:
            return None
        return int(self.graph.ground_truth[: self.graph.pose_count].isfinite().all((1, 2)).sum())

    def summary(self) -> dict[str, Any]:
        """Everything but the poses, as plain values that JSON can hold."""
        priors, error = int(self.graph.priors.sum()), self.trajectory_error
        return {
            "format_version": SUMMARY_VERSION,
            "inputs": list(self.graph.inputs),
            "group": self.graph.group.name,
            "model": self.graph.model,
            "poses": self.graph.pose_count,
            "landmarks": self.graph.landmark_count,
            "edges": self.graph.edge_count - priors,
            "priors": priors,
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
            "trajectory_error": error if error is not None and math.isfinite(error) else None,
            "matched_poses": self.matched_poses,
            "robust": self.rejected is not None,
            "rejected_edges": self.rejected_edges,
            "noise": self.noise,
            "warnings": list(self.warnings),
        }

    def save(
        self,
        folder: str | PathLike[str],
        attached: Attachments = Attachments(),  # noqa: B008
    ) -> dict[str, Any]:
        """Write `solution.g2o`, `summary.json`, `report.html` and each `robot_<name>.tum`.

        Rejected measurements are in `rejected.csv` and not in `solution.g2o`.
        The files replace an earlier run's in the folder, but only once all have been written.
        It returns the summary.
        """
        graph, poses, summary = self.accepted, self.nodes, {**self.summary(), **attached.summary}
        contents: dict[str, Iterable[str]] = {
            GRAPH_FILE: g2o_lines(graph, poses),
            REPORT_FILE: [self._report(summary, attached.cloud)],
        }
        for robot, name in enumerate(trajectory_files(self.partition.names)):
            nodes = np.flatnonzero(self.partition.owners == robot)
            contents[name] = tum_lines(graph, poses, nodes)
        if self.rejected is not None:
            contents[REJECTED_FILE] = rejected_lines(summary["rejected_edges"])
        contents[SUMMARY_FILE] = [json.dumps(summary, indent=2)]
        replace_results(Path(folder), contents, binary=attached.files)
        return summary

    def _report(self, summary: dict[str, Any], cloud: Cloud | None = None) -> str:
        graph, count = self.graph, self.graph.pose_count
        owners = self.partition.owners[:count]
        others = {"input": graph.poses, "start": self.start, "truth": graph.ground_truth}
        present = {name: poses[:count] for name, poses in others.items() if poses is not None}
        costs = {"start": self.initial_cost, "solution": self.cost}
        if graph.poses is not None:
            costs["input"] = self.accepted.cost(graph.poses)
        false = np.zeros(graph.edge_count, dtype=bool) if self.rejected is None else self.rejected
        found = self.poses, self.landmarks
        return report_page(
            summary,
            scene(graph, owners, *found, present, false, self.released, cloud),
            costs,
            np.bincount(owners, minlength=len(self.partition)),
            self.bytes_by_robot,
            self.parameters,
        )

    def __repr__(self) -> str:
        return (
            f"Solution(cost {self.initial_cost:.7g} -> {self.cost:.7g}, "
            f"{self.rounds} rounds, {self.status.value})"
        )
