"""From a finished run to its `Solution`, with every warning that the user should see."""

import time
from dataclasses import replace

import numpy as np
from torch import Tensor

from deepcord.costs import cost_of
from deepcord.costs.information import rescaled
from deepcord.errors import InputError
from deepcord.graph import FactorGraph, Partition
from deepcord.graph.frames import in_frame_of_vertices
from deepcord.graph.gauge import free_nodes, listed
from deepcord.graph.marginals import gauss_newton
from deepcord.graph.models import under_full_model
from deepcord.graph.names import node_name
from deepcord.graph.placement import completed_start
from deepcord.graph.starts import chordal_start
from deepcord.io.information import isotropic_information
from deepcord.linalg import REGULARIZATION, factorize
from deepcord.linalg.adjacency import label_components
from deepcord.solution import Solution
from deepcord.solvers import Run, Status
from deepcord.solvers.method import Method
from deepcord.solvers.robust import suspect_edges
from deepcord.solvers.starts import Outset, contested_poses

_ROUNDING = 1e-12
# A mean cost of an edge that is far beyond its stated deviations.
_STRAINED = 30.0
# A run that starts at a minimum may settle this far above it.
_AT_A_MINIMUM = 1e-3
# Information within this factor of isotropic is worth no second look.
_NEARLY_ISOTROPIC = 1.2
# A map is materially different if it takes this share off the full cost, and at least this much.
_MATERIAL_SHARE, _MATERIAL_COST, _WORSE_MINIMUM = 0.25, 1e-6, 0.01


def solution_of(
    graph: FactorGraph,
    outset: Outset,
    result: Run,
    partition: Partition,
    method: Method,
    robots: int | None,
    init: str | None,
    began: float,
) -> Solution:
    """A run with its warnings. `robots` and `init` are as asked for at the time `began`."""
    warnings = [*graph.warnings, *_graph_warnings(graph, partition, robots)]
    if result.status is not Status.CONVERGED and (
        result.status is not Status.ROUND_LIMIT or method.rounds is None
    ):
        warnings.append(f"stopped after {result.rounds} rounds. {result.status.advice}")
    poses, initial_cost, cost = result.poses, float(result.costs[0]), float(result.costs[-1])
    slack = _AT_A_MINIMUM * initial_cost if result.status is Status.CONVERGED else 0.0
    if result.rejected is not None:
        # A rejected edge still pulls a little.
        slack += _MATERIAL_COST
    if cost > initial_cost + slack + _ROUNDING * (1 + initial_cost):
        warnings.append(
            f"the cost rose from {initial_cost:.7g} to {cost:.7g}, so the start is returned. "
            "Try more rounds or another solver."
        )
    if cost > initial_cost:
        poses, cost = outset.problem.start, initial_cost
    seconds = time.perf_counter() - began
    rejected, released = result.rejected, outset.contested
    if rejected is not None:
        rejected, released = rejected[: graph.edge_count], released[rejected[graph.edge_count :]]
    stated = None
    if result.log_variances is not None:
        stated, found = (
            graph,
            rescaled(graph.factors.information, result.log_variances[: graph.edge_count]),
        )
        graph = replace(graph.with_information(found), guessed_noise=False)
    accepted = graph.without(rejected, released)
    poses, start = (each[: graph.node_count] for each in (poses, outset.problem.start))
    if rejected is None:
        warnings += _outlier_warnings(graph, poses)
    elif cost > _STRAINED * graph.edge_count and (suspects := suspect_edges(accepted, poses)):
        warnings.append(
            f"the residuals suggest outliers: {suspects} of the kept loop closures fit badly and "
            "contradict their neighbours. Check the map."
        )
    if result.status is Status.CONVERGED:
        warnings += model_warnings(accepted, poses) + _minimum_warnings(accepted, cost, init)
    if graph.model == "full" and (free := free_nodes(accepted, poses)).any():
        warnings.append(
            f"the data leave {listed(graph, free)} free to move. Add a prior to fix that."
        )
    poses, start = (in_frame_of_vertices(accepted, each) for each in (poses, start))
    parameters = result.parameters
    if parameters is None and method.is_guarded and len(partition) == 1 and result.rounds:
        # A robot alone takes Newton's steps, which is what these stand for.
        parameters = np.ones((result.rounds, 1, 3))
    sent = result.bytes_sent[-1]
    return Solution(
        graph=graph,
        stated=stated,
        partition=partition,
        solver=method.solver,
        poses=poses[: graph.pose_count],
        landmarks=graph.landmarks_of(poses),
        start=start[: graph.pose_count],
        rejected=rejected,
        released=released,
        cost=cost,
        costs=result.costs,
        bytes_by_robot=np.pad(sent, (0, len(partition) - len(sent))),
        parameters=parameters,
        seconds=seconds,
        status=result.status,
        warnings=tuple(warnings),
    )


def model_warnings(graph: FactorGraph, poses: Tensor) -> list[str]:
    """Warn if one Gauss-Newton step of the full model would move this chordal solution far."""
    if graph.model == "full" or graph.information is None:
        return []
    round_ = isotropic_information(graph.group, graph.factors.weights)
    scales = round_.diagonal(dim1=1, dim2=2).sqrt()
    shapes = (graph.information - round_) / scales[:, None] / scales[..., None]
    if shapes.abs().max() < _NEARLY_ISOTROPIC - 1:
        return []
    full = under_full_model(graph)
    cost, (matrix, gradient) = full.cost(poses), gauss_newton(full, poses)
    gain = float((gradient * factorize(matrix.damp_(REGULARIZATION)).solve(gradient)).sum())
    if not gain > max(_MATERIAL_SHARE * cost, _MATERIAL_COST):
        return []
    return [
        "the chordal model keeps two weights of each information matrix. By the whole matrices "
        f"this map costs {cost:.4g}, and another about {max(cost - gain, 0):.4g}. Use --model full."
    ]


def _minimum_warnings(graph: FactorGraph, cost: float, init: str | None) -> list[str]:
    """A poor start can end in a poor minimum, which no stopping rule can tell from the best."""
    if init in (None, "chordal") or cost_of(graph.group).name != "chordal":
        return []
    try:
        rival = graph.cost(completed_start(graph, chordal_start))
    except InputError:
        return []
    if not rival < (1 - _WORSE_MINIMUM) * cost - _MATERIAL_COST:
        return []
    return [
        f"the {init} start has led to a poor local minimum: the chordal start costs only "
        f"{rival:.7g} to begin with. Leave out --init."
    ]


def _outlier_warnings(graph: FactorGraph, poses: Tensor) -> list[str]:
    """For a solve that trusted everything."""
    warnings = [
        f"the graph fixes {node_name(graph, pose)} where its priors contradict that, which bends "
        "the map. Remove the FIX line, or let --robust reject it."
        for pose in contested_poses(graph).tolist()
    ]
    if suspects := suspect_edges(graph, poses):
        warnings.append(
            f"the residuals suggest outliers: {suspects} of the loop closures fit badly and "
            "contradict their neighbours. Try --robust."
        )
    return warnings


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
    teams = label_components(len(partition), partition.owners[graph.factors.edges.numpy()])
    if teams.any():
        apart = np.array(partition.names)[teams != np.bincount(teams).argmax()]
        warnings.append(f"no edge ties these robots to the rest of the team: {', '.join(apart)}.")
    if graph.edge_count == graph.node_count - pieces and held.max() <= 1:
        warnings.append("the graph has no loops, so all edges can be met and the best cost is 0.")
    return warnings
