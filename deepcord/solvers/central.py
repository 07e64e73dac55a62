"""Sparse Levenberg-Marquardt on the whole graph: the reference for the distributed solvers."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import edge_costs, linearize
from deepcord.errors import DeepCordError, InputError
from deepcord.graph import FactorGraph, Partition, Problem, Views
from deepcord.linalg import BlockMatrix
from deepcord.linalg.levenberg_marquardt import Iterate, LevenbergMarquardt, Quadratic
from deepcord.network import Links, Packets
from deepcord.solvers.base import Solver, State
from deepcord.solvers.driver import run
from deepcord.solvers.status import Status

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


def local_minimum(problem: Problem) -> tuple[Tensor, float]:
    """The [n, size, size] nodes that the start leads to, to within rounding, and their cost.

    No edge may join two robots of the partition, and each is solved as if by itself.
    """
    result = run(Central(_REFERENCE_TOLERANCE), problem, Links(), _REFERENCE_ROUNDS)
    if result.status is not Status.CONVERGED:
        raise DeepCordError(
            f"Levenberg-Marquardt found no minimum in {result.rounds} iterations. "
            "Try another start, and check the graph for wrong loop closures."
        )
    return result.poses, float(result.costs[-1])


def reference_optimum(graph: FactorGraph, start: Tensor) -> tuple[Tensor, float]:
    """The `local_minimum` of a whole graph."""
    return local_minimum(Problem(graph, Partition.contiguous(graph.node_count, 1), start))
