"""The one loop that runs every solver, with its stopping, history and progress."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.graph import Batch, Problem
from deepcord.network import Links, Simulator
from deepcord.solvers.base import AnyState, Solver
from deepcord.solvers.status import Status

Progress = Callable[[int, float], None]


@dataclass(frozen=True, eq=False)
class Run:
    """One team's run of K rounds. Index k of a history is the value after k rounds.

    Attributes:
        poses: [n, size, size] the last estimate with a finite cost, in the graph's node order.
        costs: [K + 1] the team's true cost.
        bytes_sent: [K + 1, R] what each robot had sent in all.
        parameters: [K, R, 3] m, d and dt, for solvers that a policy steers.
    """

    poses: Tensor
    costs: NDArray[np.float64]
    bytes_sent: NDArray[np.int64]
    parameters: NDArray[np.float64] | None
    status: Status

    @property
    def rounds(self) -> int:
        return len(self.costs) - 1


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
) -> Run:
    """Run `rounds` rounds, or until the solver says that it has converged or its cost is lost."""
    batch = Batch.of([problem], solver.reach)
    network = Simulator(batch.views, [links])
    state = solver.init(batch.views, batch.start)
    poses, status = state.poses, Status.ROUND_LIMIT
    costs = [float(batch.robot_costs(poses).sum())]
    bytes_sent, parameters = [np.zeros_like(network.bytes_sent)], []
    states = rollout(solver, state, network)
    while len(costs) <= rounds and status is Status.ROUND_LIMIT:
        state = next(states)
        estimate = state.estimate
        cost = float(batch.robot_costs(estimate).sum())
        if not math.isfinite(cost):
            status = Status.DIVERGED
            break
        poses = estimate
        costs.append(cost)
        bytes_sent.append(network.bytes_sent.copy())
        if (chosen := state.parameters) is not None:
            parameters.append(torch.stack([chosen.mass, chosen.damping, chosen.step], 1).numpy())
        if progress is not None:
            progress(len(costs) - 1, cost)
        if state.converged:
            status = Status.CONVERGED
    history = np.array(parameters) if parameters else None
    return Run(batch.gather(poses), np.array(costs), np.array(bytes_sent), history, status)
