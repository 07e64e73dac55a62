"""From a finished run to its `Solution`, with every warning that the user should see."""

import time

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deepcord.graph import FactorGraph, Partition, Problem
from deepcord.solution import Solution
from deepcord.solvers import Run, Status
from deepcord.solvers.method import Method
from deepcord.solvers.robust import suspect_edges

_ROUNDING = 1e-12


def solution_of(
    problem: Problem,
    result: Run,
    partition: Partition,
    method: Method,
    robots: int | None,
    began: float,
) -> Solution:
    """A run with its warnings. `robots` is as it was asked for, at the time `began`."""
    graph, workers = problem.graph, problem.partition
    warnings = [*graph.warnings, *_graph_warnings(graph, partition, robots)]
    if result.status is not Status.CONVERGED and (
        result.status is not Status.ROUND_LIMIT or method.rounds is None
    ):
        warnings.append(f"stopped after {result.rounds} rounds. {result.status.advice}")
    poses, initial_cost, cost = result.poses, float(result.costs[0]), float(result.costs[-1])
    if cost > initial_cost + _ROUNDING * (1 + initial_cost):
        warnings.append(
            f"the cost rose from {initial_cost:.7g} to {cost:.7g}, so the start is returned. "
            "Try more rounds or another solver."
        )
    if cost > initial_cost:
        poses, cost = problem.start, initial_cost
    seconds = time.perf_counter() - began
    warnings += _outlier_warnings(graph, poses, result.rejected)
    return Solution(
        graph=graph,
        partition=partition,
        solver=method.solver,
        poses=poses[: graph.pose_count],
        start=problem.start[: graph.pose_count],
        rejected=result.rejected,
        cost=cost,
        costs=result.costs,
        bytes_by_robot=np.pad(result.bytes_sent[-1], (0, len(partition) - len(workers))),
        parameters=result.parameters,
        seconds=seconds,
        status=result.status,
        warnings=tuple(warnings),
    )


def _outlier_warnings(
    graph: FactorGraph, poses: Tensor, rejected: NDArray[np.bool_] | None
) -> list[str]:
    remedy = "Try --robust."
    if rejected is not None:
        graph = graph.subgraph(np.ones(graph.node_count, dtype=bool), ~rejected)
        remedy = "--robust kept them, so check the map."
    if not (suspects := suspect_edges(graph, poses)):
        return []
    return [
        f"the residuals suggest outliers: {suspects} of the loop closures fit badly and "
        f"contradict their neighbours. {remedy}"
    ]


def _graph_warnings(graph: FactorGraph, partition: Partition, robots: int | None) -> list[str]:
    warnings = []
    if robots not in (None, len(partition)):
        warnings.append(f"the graph names {len(partition)} robots, so {robots} were not used.")
    components = graph.components()
    pieces = int(components.max()) + 1
    held = np.bincount(components[graph.fixed], minlength=pieces)
    if pieces > 1:
        frames = "placed by their priors or fixed poses" if held.all() else "each in its own frame"
        warnings.append(f"the graph has {pieces} unconnected parts, {frames}.")
    if graph.edge_count == graph.node_count - pieces and held.max() <= 1:
        warnings.append("the graph has no loops, so all edges can be met and the best cost is 0.")
    return warnings
