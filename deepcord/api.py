"""Solve a graph in one call."""

import math
import time
from collections.abc import Sequence
from numbers import Real
from os import PathLike, fspath

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deepcord import choices
from deepcord.costs import cost_of
from deepcord.errors import InputError
from deepcord.graph import FactorGraph, Partition, Problem
from deepcord.graph.starts import chordal_start, file_start, tree_start
from deepcord.io.ground_truth import attach_ground_truth
from deepcord.network import Links
from deepcord.policy import Policy
from deepcord.policy.storage import load_policy
from deepcord.solution import Solution
from deepcord.solvers import Progress, Run, Status, run
from deepcord.solvers.align import align_start
from deepcord.solvers.catalog import make_solver
from deepcord.solvers.robust import odometry_start, suspect_edges

_STARTS = {"chordal": chordal_start, "tree": tree_start, "file": file_start}
_ROUNDING = 1e-12


def solve(
    graph: FactorGraph,
    *,
    robots: int | None = None,
    solver: str = "deepcord",
    levels: int | None = None,
    policy: Policy | str | PathLike[str] | None = None,
    overlap: int | None = None,
    init: str | None = None,
    rounds: int | None = None,
    delay: int = 0,
    drop: float = 0.0,
    seed: int = 0,
    tolerance: float = choices.TOLERANCE,
    faithful: bool = False,
    robust: bool = False,
    safeguard: bool | None = None,
    coarse_budget: float | None = None,
    ground_truth: str | PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Optimise `graph` with a team of robots that talk over a simulated network.

    Args:
        robots: how many robots share a graph that names none, in contiguous ranges of ids.
        solver: one of `deepcord.choices.SOLVERS`.
        levels: 1 if robots hear only their neighbours, 2 to add the team-wide correction.
        policy: what steers `deepcord`: a policy, the name of one, or its file.
        overlap: how many hops beyond its own nodes a `robo` robot optimises; 1 by default.
        init: "chordal", "align", "tree" or "file". By default chordal for SE(2) and SE(3), and
            otherwise the graph's poses, or the tree if it has none. If `robust`, odometry.
        rounds: run exactly this many. By default, run until converged, or 2000 rounds.
        delay: each packet is late by 0 to this many rounds.
        drop: the probability that a packet is lost.
        seed: fixes the delays and losses.
        tolerance: the relative decrease of the cost that counts as converged.
        faithful: run the method as published, without any of our changes.
        robust: find false loop closures, and leave them out of the cost.
        safeguard: limit harmful steps of `deepcord` and `cord`. On by default, unless `faithful`.
        coarse_budget: a robot's traffic for the team-wide correction, as a multiple of the bytes
            of its boundary poses; 2 by default.
        ground_truth: a file or folder of true poses, in place of any that the graph has.
        progress: called with the round and its cost after every round.

    Raises:
        InputError: an option is unusable, or does not suit the graph.
    """
    if not isinstance(graph, FactorGraph):
        raise InputError("solve needs a FactorGraph. Read a file with deepcord.load first.")
    check_method(
        solver,
        levels=levels,
        has_policy=policy is not None,
        faithful=faithful,
        safeguard=safeguard,
        coarse_budget=coarse_budget,
        tolerance=tolerance,
        overlap=overlap,
    )
    check_count("robots", robots, least=1)
    check_count("rounds", rounds, least=0)
    check_count("seed", seed, least=0)
    links = Links(delay, drop, seed)
    if solver == "central" and not links.synchronous:
        raise InputError("central uses no network. Leave out delay and drop.")
    if ground_truth is not None:
        graph = attach_ground_truth(graph, ground_truth)

    began = time.perf_counter()
    method = make_solver(
        solver,
        lockstep=links.synchronous,
        levels=levels,
        policy=loaded_policy(policy),
        faithful=faithful,
        tolerance=tolerance if rounds is None else None,
        overlap=1 if overlap is None else overlap,
        robust=robust,
        safeguard=safeguard,
        coarse_budget=choices.COARSE_BUDGET if coarse_budget is None else coarse_budget,
    )
    partition = Partition.of(graph, robots)
    workers = Partition.contiguous(graph.node_count, 1) if solver == "central" else partition
    problem = Problem(graph, workers, start_of(graph, partition, init, robust))
    result = run(method, problem, links, choices.ROUND_CAP if rounds is None else rounds, progress)
    return solution_of(problem, result, partition, solver, robots, rounds, began)


def solution_of(
    problem: Problem,
    result: Run,
    partition: Partition,
    solver: str,
    robots: int | None,
    rounds: int | None,
    began: float,
) -> Solution:
    """A run with its warnings. `robots` and `rounds` are as asked for, at the time `began`."""
    graph, workers = problem.graph, problem.partition
    warnings = [*graph.warnings, *_graph_warnings(graph, partition, robots)]
    if result.status is not Status.CONVERGED and (
        result.status is not Status.ROUND_LIMIT or rounds is None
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
        solver=solver,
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


def check_method(
    solver: str,
    *,
    levels: int | None,
    has_policy: bool,
    faithful: bool,
    safeguard: bool | None,
    coarse_budget: float | None,
    tolerance: float,
    overlap: int | None = None,
) -> None:
    """Raise `InputError` unless these options of `solve` go together."""
    _check_solver(solver, levels, has_policy, overlap)
    _check_correction(solver, levels, faithful, safeguard, coarse_budget)
    if not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise InputError(f"tolerance must be above 0 and below 1, not {tolerance!r}.")


def _check_solver(solver: str, levels: int | None, has_policy: bool, overlap: int | None) -> None:
    _check_choice("solver", solver, choices.SOLVERS)
    if levels is not None:
        _check_choice("levels", levels, choices.LEVELS)
        if levels > 1 and solver not in choices.SOLVERS_WITH_LEVELS:
            raise InputError(f"{solver} has no second level. Leave out levels, or use deepcord.")
    if has_policy and solver != "deepcord":
        raise InputError(f"{solver} takes no policy. Leave out the policy, or use deepcord.")
    check_count("overlap", overlap, least=0)
    if overlap is not None and solver != "robo":
        raise InputError(f"{solver} has no overlap. Leave out the overlap, or use robo.")


def _check_correction(
    solver: str, levels: int | None, faithful: bool, safeguard: bool | None, budget: float | None
) -> None:
    if safeguard is not None and solver not in choices.SOLVERS_WITH_LEVELS:
        raise InputError(f"{solver} has no safeguard. Leave out that option, or use deepcord.")
    if budget is None:
        return
    if not (isinstance(budget, Real) and 0 < budget < math.inf):
        raise InputError(f"coarse_budget must be finite and above 0, not {budget}.")
    if levels == 1 or (levels is None and (solver != "deepcord" or faithful)):
        raise InputError("coarse_budget needs the team-wide correction. Ask for 2 levels.")


def _check_choice(name: str, value: object, allowed: Sequence[object]) -> None:
    if value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(map(str, allowed))}, not {value!r}.")


def check_count(name: str, value: int | None, least: int) -> None:
    if value is not None and (not isinstance(value, int | np.integer) or value < least):
        raise InputError(f"{name} must be a whole number from {least}, not {value!r}.")


def loaded_policy(policy: Policy | str | PathLike[str] | None) -> Policy | None:
    if policy is None or isinstance(policy, Policy):
        return policy
    if not isinstance(policy, str | PathLike):
        raise InputError(f"policy must be a Policy, the name of one, or a path, not {policy!r}.")
    return load_policy(fspath(policy))


def start_of(graph: FactorGraph, partition: Partition, init: str | None, robust: bool) -> Tensor:
    if init is None and robust:
        # Every other start trusts the loop closures.
        return odometry_start(graph, partition)
    if init is None and cost_of(graph.group).name == "chordal":
        init = "chordal"
    elif init is None:
        init = "tree" if graph.poses is None else "file"
    _check_choice("init", init, choices.STARTS)
    start = align_start(graph, partition) if init == "align" else _STARTS[init](graph)
    if not math.isfinite(graph.cost(start)):
        raise InputError(
            f"the cost of the {init} start is not finite: a value is far too large, or an edge's "
            "error has no logarithm. Check the measurements, or choose another start."
        )
    return start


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
