"""Sparse Levenberg-Marquardt on the whole graph: the reference for the distributed solvers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import edge_costs, linearize
from deepcord.errors import DeepCordError, InputError
from deepcord.graph import Batch, FactorGraph, Partition, Problem, Views
from deepcord.linalg import BlockMatrix
from deepcord.linalg.levenberg_marquardt import Iterate, LevenbergMarquardt, Quadratic
from deepcord.network import Packets
from deepcord.solvers.base import Solver, State

_REFERENCE_TOLERANCE, _REFERENCE_ROUNDS = 1e-12, 5000


@dataclass(frozen=True, eq=False, kw_only=True)
class CentralState(State):
    iterate: Iterate


@dataclass(frozen=True)
class Central(Solver[CentralState]):
    """One step a round. Each view is a problem of its own, with no neighbours.

    Attributes:
        tolerance: converged once less than this fraction of the cost seems left to gain.
            None never says so.
    """

    tolerance: float | None = None

    def init(self, views: Views, start: Tensor) -> CentralState:
        if views.link_count:
            raise InputError("central needs the whole graph in one view. Give it to one robot.")
        ghosts, iterate = Packets.at_rest(views, start, False), self._method(views).begin(start)
        return CentralState(views=views, poses=start, ghosts=ghosts, iterate=iterate)

    def step(self, state: CentralState, arrivals: Packets) -> CentralState:
        if state.iterate.done.all():
            return replace(state, round=state.round + 1)
        iterate = self._method(state.views).step(state.iterate)[0]
        converged = self.tolerance is not None and bool(iterate.done.all())
        return replace(
            state, round=state.round + 1, poses=iterate.poses, iterate=iterate, converged=converged
        )

    def _method(self, views: Views) -> LevenbergMarquardt:
        def model(poses: Tensor) -> Quadratic:
            costs, gradient, blocks = linearize(poses, views.factors, views.pattern)
            hessian = BlockMatrix(views.pattern, blocks)
            return Quadratic(views.sum_over_edges(costs).numpy(), gradient, hessian)

        def costs(poses: Tensor) -> NDArray[np.float64]:
            return views.sum_over_edges(edge_costs(poses, views.factors)).numpy()

        parts = views.own_view.numpy(), len(views)
        return LevenbergMarquardt(
            views.group, *parts, model, costs, self.tolerance or 0.0, follows_valleys=True
        )


@torch.no_grad()
def local_minima(graphs: Sequence[FactorGraph], starts: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """The [n, size, size] nodes that each start leads to, to within rounding."""
    alone = (Partition.contiguous(graph.node_count, 1) for graph in graphs)
    solver = Central(_REFERENCE_TOLERANCE)
    batch = Batch.of(list(map(Problem, graphs, alone, starts)), solver.reach)
    state = solver.init(batch.views, batch.start)
    while not state.converged and state.round < _REFERENCE_ROUNDS:
        state = solver.step(state, state.ghosts)
    if not state.converged:
        raise DeepCordError(
            f"Levenberg-Marquardt found no minimum in {state.round} iterations. "
            "Try another start, and check the graph for wrong loop closures."
        )
    return batch.gather(state.poses).split([graph.node_count for graph in graphs])


def reference_optimum(graph: FactorGraph, start: Tensor) -> tuple[Tensor, float]:
    """The local minimum [n, size, size] that `start` leads to, and its cost."""
    (nodes,) = local_minima([graph], [start])
    if not math.isfinite(cost := graph.cost(nodes)):
        raise DeepCordError("Levenberg-Marquardt found no minimum: the cost is not finite.")
    return nodes, cost
