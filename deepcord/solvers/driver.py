"""The one loop that runs every solver, with its stopping, history and progress."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import Factors, edge_costs
from deepcord.costs.information import rescaled
from deepcord.graph import Batch, Problem
from deepcord.network import Links, Simulator
from deepcord.network.boundaries import BoundaryWriter
from deepcord.solvers.base import AnyState, Solver, State
from deepcord.solvers.status import Status

Progress = Callable[[int, float], None]


@dataclass(frozen=True, eq=False)
class Run:
    """One team's run of K rounds. Index k of a history is the value after k rounds.

    Attributes:
        poses: [n, size, size] the last estimate with a finite cost, in the graph's node order.
        costs: [K + 1] the team's true cost. Where a solver rejects edges, the first and the last
            are over the edges that it finally kept, and the others over those kept at the time.
            The same holds for the deviations that it estimates.
        bytes_sent: [K + 1, R] what each robot had sent in all.
        parameters: [K, R, 3] m, d and dt, for solvers that a policy steers.
        rejected: [m] the graph's edges that were judged to be outliers, for solvers that judge.
        log_variances: [m, dof] as in `State`, for the graph's edges.
    """

    poses: Tensor
    costs: NDArray[np.float64]
    bytes_sent: NDArray[np.int64]
    parameters: NDArray[np.float64] | None
    status: Status
    rejected: NDArray[np.bool_] | None = None
    log_variances: Tensor | None = None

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
    status, findings = Status.ROUND_LIMIT, _Findings(batch).after(state)
    costs = [findings.cost(poses)]
    bytes_sent, parameters = [np.zeros_like(network.bytes_sent)], []
    states = rollout(solver, state, network)
    while len(costs) <= rounds and status is Status.ROUND_LIMIT:
        state = next(states)
        estimate, latest = state.estimate, findings.after(state)
        cost = latest.cost(estimate)
        if not math.isfinite(cost):
            status = Status.DIVERGED
            break
        poses, findings = estimate, latest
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
    costs[0] = findings.cost(start)
    ended = batch.gather(poses), np.array(costs), np.array(bytes_sent), history, status
    return Run(*ended, *findings.in_graph_order())


class _Findings(NamedTuple):
    """What each edge's owner holds of it, in the order of the views.

    `estimated` are the `Batch.true_factors` with the information that `log_variances` give.
    """

    batch: Batch
    rejected: Tensor | None = None
    log_variances: Tensor | None = None
    estimated: Factors | None = None

    def after(self, state: State) -> "_Findings":
        batch, _, before, estimated = self
        found, owned = (state.rejected, state.log_variances), batch.views.edge_owned
        rejected, now = (None if each is None else each[owned] for each in found)
        if now is not None and (before is None or not now.equal(before)):
            stated = batch.true_factors
            estimated = replace(stated, information=rescaled(stated.information, now))
        return _Findings(batch, rejected, now, estimated)

    def cost(self, poses: Tensor) -> float:
        if self.rejected is not None and not poses.isfinite().all():
            return math.inf
        return float(self.batch.robot_costs(poses, self._costs).sum())

    def in_graph_order(self) -> tuple[NDArray[np.bool_] | None, Tensor | None]:
        views, (_, rejected, log_variances, _) = self.batch.views, self
        order = views.edge_index[views.edge_owned].argsort()
        return (
            None if rejected is None else rejected[order].numpy(),
            None if log_variances is None else log_variances[order],
        )

    def _costs(self, poses: Tensor, factors: Factors) -> Tensor:
        costs = edge_costs(poses, factors if self.estimated is None else self.estimated)
        # An outlier that has not been judged yet may have no logarithm. That is no divergence.
        return (
            costs if self.rejected is None else costs.masked_fill(self.rejected | costs.isnan(), 0)
        )
