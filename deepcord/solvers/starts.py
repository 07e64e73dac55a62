"""How a run begins: its start by name, kept clear of false measurements."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord import choices
from deepcord.costs import cost_of, edge_costs
from deepcord.errors import InputError, check_choice
from deepcord.graph import FactorGraph, Partition, Problem
from deepcord.graph.fixed import sole_fixed_poses, with_fixed_as_priors
from deepcord.graph.names import factor_name, node_name
from deepcord.graph.placement import completed_start, robust_start
from deepcord.graph.placement.start import PoseStart
from deepcord.graph.starts import chordal_start, default_start, file_start, tree_start
from deepcord.solvers.align import align_start
from deepcord.solvers.robust import Standing, credible_edges


@dataclass(frozen=True, eq=False)
class Outset:
    """What a team is handed before its first round.

    Attributes:
        problem: its graph ends with a prior for each of the `contested` poses, which it sets free.
        contested: the fixed poses that the other measurements contradict.
        suspicious: whether the start has passed over loop closures, so that robots should screen.
    """

    problem: Problem
    contested: NDArray[np.int64]
    suspicious: bool


def outset_of(graph: FactorGraph, partition: Partition, init: str | None, robust: bool) -> Outset:
    """With the start `init`, or without one the default of `deepcord.solve`."""
    contested = np.empty(0, np.int64)
    if not robust:
        return Outset(Problem(graph, partition, start_of(graph, partition, init)), contested, False)
    graph = with_meetings_in_doubt(graph)
    credible = credible_edges(graph)
    if len(contested := contested_poses(graph.with_edges(credible))):
        graph = with_fixed_as_priors(graph, contested)
        owners = np.append(partition.owners, partition.owners[contested])
        partition = Partition(owners, partition.names)
        credible = np.append(credible, np.ones(len(contested), dtype=bool))
    wary, name = graph.with_edges(credible), _start_name(graph, init)
    if name == "file" and not len(contested):
        start = file_start(graph)
    else:
        joints = Standing.in_graph(graph, partition).joints.numpy()[credible]
        start = robust_start(wary, _pose_start(name, partition), joints)[0]
    suspicious = not (credible.all() and edge_costs(start, graph.factors).isfinite().all())
    return Outset(Problem(graph, partition, start), contested, suspicious)


def start_of(graph: FactorGraph, partition: Partition, init: str | None = None) -> Tensor:
    """[n, size, size] a start that trusts every measurement."""
    name = _start_name(graph, init)
    pose_start = _pose_start(name, partition)
    start = pose_start(graph) if name == "file" else completed_start(graph, pose_start)
    if len(lost := (~edge_costs(start, graph.factors).isfinite()).nonzero()):
        edge = int(lost[0])
        ends = [node for node in graph.factors.edges[edge].tolist() if node < graph.variable_count]
        raise InputError(
            f"the cost of the {name} start is not finite, as for the "
            f"{factor_name(graph, edge)} at {' and '.join(node_name(graph, end) for end in ends)}: "
            "a value is far too large, or the error has no logarithm. "
            "Check that measurement, choose another start, or let --robust reject it."
        )
    return start


def contested_poses(graph: FactorGraph) -> NDArray[np.int64]:
    """The `sole_fixed_poses` at which a start would strain the other measurements."""
    if not len(poses := sole_fixed_poses(graph)):
        return poses
    return (
        poses if robust_start(with_fixed_as_priors(graph, poses), default_start)[1] else poses[:0]
    )


def with_meetings_in_doubt(graph: FactorGraph) -> FactorGraph:
    """Where the source names the robots, no edge between two is odometry, whatever its ids."""
    if graph.robots is None:
        return graph
    ends = graph.factors.edges.numpy()
    meetings = np.not_equal(*graph.robots[ends].T) & (np.ptp(ends, axis=1) == 1)
    if not meetings.any():
        return graph
    doubtful = graph.factors.marked_doubtful | torch.from_numpy(meetings)
    return replace(graph, factors=replace(graph.factors, doubtful=doubtful))


def _start_name(graph: FactorGraph, init: str | None) -> str:
    if init is not None:
        check_choice("init", init, choices.STARTS)
        return init
    if cost_of(graph.group).name == "chordal":
        return "chordal"
    return "tree" if graph.poses is None else "file"


def _pose_start(name: str, partition: Partition) -> PoseStart:
    if name == "align":
        return partial(align_start, partition=partition)
    return {"chordal": chordal_start, "tree": tree_start, "file": file_start}[name]
