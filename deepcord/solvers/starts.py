"""How a run begins: its start by name, and whether false measurements may have spoilt that."""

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
from deepcord.graph.starts import chordal_start, file_start, tree_start
from deepcord.solvers.align import align_start
from deepcord.solvers.robust import Standing, odometry_start, screen_graph, would_bend


@dataclass(frozen=True, eq=False)
class Outset:
    """What a team is handed before its first round.

    Attributes:
        problem: its graph ends with a prior for each of the `contested` poses, which it sets free.
        contested: the fixed poses that the other measurements contradict.
        spoilt: whether false closures would bend a common start. Robots then begin in frames of
            their own.
    """

    problem: Problem
    contested: NDArray[np.int64]
    spoilt: bool


def outset_of(graph: FactorGraph, partition: Partition, init: str | None, robust: bool) -> Outset:
    """With the start `init`, or without one the default of `deepcord.solve`."""
    contested = np.empty(0, np.int64)
    if not robust:
        return Outset(Problem(graph, partition, start_of(graph, partition, init)), contested, False)
    graph = with_meetings_in_doubt(graph)
    screening = screen_graph(graph)
    spoilt, consistent = would_bend(graph, screening), (screening.inconsistency <= 1).numpy()
    if len(contested := contested_poses(graph.with_edges(consistent))):
        graph = with_fixed_as_priors(graph, contested)
        owners = np.append(partition.owners, partition.owners[contested])
        partition = Partition(owners, partition.names)
    if not (spoilt and init is None):
        start = _named_start(graph, partition, init, robust=True)
        spoilt |= not edge_costs(start, graph.factors).isfinite().all()
    if spoilt and init is None:
        start = odometry_start(graph, partition)
    return Outset(Problem(graph, partition, start), contested, spoilt)


def start_of(graph: FactorGraph, partition: Partition, init: str | None = None) -> Tensor:
    """[n, size, size] a start that trusts every measurement."""
    start = _named_start(graph, partition, init, robust=False)
    if len(lost := (~edge_costs(start, graph.factors).isfinite()).nonzero()):
        edge = int(lost[0])
        ends = [node for node in graph.factors.edges[edge].tolist() if node < graph.variable_count]
        raise InputError(
            f"the cost of the {init or _default_start(graph)} start is not finite, as for the "
            f"{factor_name(graph, edge)} at {' and '.join(node_name(graph, end) for end in ends)}: "
            "a value is far too large, or the error has no logarithm. "
            "Check that measurement, choose another start, or let --robust reject it."
        )
    return start


def contested_poses(graph: FactorGraph) -> NDArray[np.int64]:
    """The `sole_fixed_poses` at which a start would strain the other measurements."""
    if not len(poses := sole_fixed_poses(graph)):
        return poses
    plain = chordal_start if _has_chordal_start(graph) else tree_start
    return poses if robust_start(with_fixed_as_priors(graph, poses), plain)[1] else poses[:0]


def with_meetings_in_doubt(graph: FactorGraph) -> FactorGraph:
    """Where the source names the robots, no edge between two is odometry, whatever its ids."""
    if graph.robots is None:
        return graph
    ends = graph.factors.edges.numpy()
    meetings = np.not_equal(*graph.robots[ends].T) & (np.ptp(graph.keys[ends], axis=1) == 1)
    if not meetings.any():
        return graph
    doubtful = graph.factors.marked_doubtful | torch.from_numpy(meetings)
    return replace(graph, factors=replace(graph.factors, doubtful=doubtful))


def _named_start(
    graph: FactorGraph, partition: Partition, init: str | None, robust: bool
) -> Tensor:
    init = _default_start(graph) if init is None else init
    check_choice("init", init, choices.STARTS)
    if init == "file":
        return file_start(graph)
    starts: dict[str, PoseStart] = {
        "chordal": chordal_start,
        "tree": tree_start,
        "align": partial(align_start, partition=partition),
    }
    if not robust:
        return completed_start(graph, starts[init])
    return robust_start(graph, starts[init], Standing.in_graph(graph, partition).joints.numpy())[0]


def _default_start(graph: FactorGraph) -> str:
    if _has_chordal_start(graph):
        return "chordal"
    return "tree" if graph.poses is None else "file"


def _has_chordal_start(graph: FactorGraph) -> bool:
    return cost_of(graph.group).name == "chordal"
