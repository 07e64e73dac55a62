"""The one loop that runs every solver, with its stopping, history and progress."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import Factors, edge_costs
from deepcord.graph import Batch, Problem
from deepcord.network import Links, Simulator
from deepcord.network.boundaries import BoundaryWriter
from deepcord.solvers.base import AnyState, Solver
from deepcord.solvers.status import Status

Progress = Callable[[int, float], None]


@dataclass(frozen=True, eq=False)
class Run:
    """One team's run of K rounds. Index k of a history is the value after k rounds.

    Attributes:
        poses: [n, size, size] the last estimate with a finite cost, in the graph's node order.
        costs: [K + 1] the team's true cost. Where a solver rejects edges, the first and the last
            are over the edges that it finally kept, and the others over those kept at the time.
        bytes_sent: [K + 1, R] what each robot had sent in all.
        parameters: [K, R, 3] m, d and dt, for solvers that a policy steers.
        rejected: [m] the graph's edges that were judged to be outliers, for solvers that judge.
    """

    poses: Tensor
    costs: NDArray[np.float64]
    bytes_sent: NDArray[np.int64]
    parameters: NDArray[np.float64] | None
    status: Status
    rejected: NDArray[np.bool_] | None = None

    @property
    def rounds(self) -> int:
        return len(self.costs) - 1


def writer_for(solver: Solver[Any], batch: Batch, lockstep: bool) -> BoundaryWriter:
    """What turns the solver's boundary poses into bytes."""
    start = None if solver.aligns else batch.start[batch.views.shared]
    return BoundaryWriter(batch.views, start, solver.quantize, lockstep)


def rollout(solver: Solver[AnyState], state: AnyState, network: Simulator) -> Iterator[AnyState]:
    """The states that follow `state`, one a round, without end. Gradients flow through them."""
    while True:
        state = solver.step(state, network.exchange(solver.send(state)))
        yield state


@torch.no_grad()
def run(
    solver: Solver[Any],
    problem: Problem,
    links: Links,
    rounds: int,
    progress: Progress | None = None,
    until: Callable[[float, float], bool] | None = None,
) -> Run:
    """Run `rounds` rounds, or until the solver says that it has converged or its cost is lost.

    `until` ends a measurement sooner, given the first cost and the latest.
    """
    batch = Batch.of([problem], solver.reach)
    network = Simulator(batch.views, [links], writer_for(solver, batch, links.synchronous))
    state = solver.init(batch.views, batch.start)
    start = poses = state.poses
    status, rejected = Status.ROUND_LIMIT, _owners_verdicts(batch, state.rejected)
    costs = [_cost(batch, poses, rejected)]
    bytes_sent, parameters = [np.zeros_like(network.bytes_sent)], []
    states = rollout(solver, state, network)
    while len(costs) <= rounds and status is Status.ROUND_LIMIT:
        state = next(states)
        estimate = state.estimate
        verdicts = _owners_verdicts(batch, state.rejected)
        cost = _cost(batch, estimate, verdicts)
        if not math.isfinite(cost):
            status = Status.DIVERGED
            break
        poses, rejected = estimate, verdicts
        costs.append(cost)
        bytes_sent.append(network.bytes_sent.copy())
        if (chosen := state.parameters) is not None:
            parameters.append(torch.stack([chosen.mass, chosen.damping, chosen.step], 1).numpy())
        if progress is not None:
            progress(len(costs) - 1, cost)
        if state.converged:
            status = Status.CONVERGED
        if until is not None and until(costs[0], cost):
            break
    history = np.array(parameters) if parameters else None
    by_edge = None
    if rejected is not None:
        costs[0] = _cost(batch, start, rejected)
        by_edge = rejected[batch.views.edge_index[batch.views.edge_owned].argsort()].numpy()
    return Run(batch.gather(poses), np.array(costs), np.array(bytes_sent), history, status, by_edge)


def _owners_verdicts(batch: Batch, rejected: Tensor | None) -> Tensor | None:
    """Each edge's verdict once, in the order of the views."""
    return None if rejected is None else rejected[batch.views.edge_owned]


def _cost(batch: Batch, poses: Tensor, rejected: Tensor | None) -> float:
    if rejected is None:
        return float(batch.robot_costs(poses).sum())

    def kept_costs(poses: Tensor, factors: Factors) -> Tensor:
        # An outlier that has not been judged yet may have no logarithm. That is no divergence.
        costs = edge_costs(poses, factors)
        return costs.masked_fill(rejected | costs.isnan(), 0.0)

    return float(batch.robot_costs(poses, kept_costs).sum()) if poses.isfinite().all() else math.inf
