"""How long a team in lockstep would take with one core a robot, and links that take no time."""

from typing import Any

import torch
from torch import Tensor

from deepcord.evaluation.bench.timing import Stopwatch
from deepcord.graph import Batch, Problem
from deepcord.network import Links, Packets, Simulator
from deepcord.solvers import Solver
from deepcord.solvers.driver import writer_for


@torch.no_grad()
def slowest_path(solver: Solver[Any], problem: Problem, rounds: int) -> tuple[float, Tensor]:
    """The seconds of the slowest set-up plus each round's slowest robot, and the final poses.

    Each robot is a batch of its own, so it pays for all of Python's overhead by itself. The
    network and its codec are not timed.
    """
    team = Batch.of([problem], solver.reach)
    network = Simulator(team.views, [Links()], writer_for(solver, team, lockstep=True))
    robots = range(len(team.views))
    states, watches = [], [Stopwatch() for _ in robots]
    for robot in robots:
        with watches[robot]:
            own = Batch.of([problem], solver.reach, robot)
            states.append(solver.init(own.views, own.start))
    seconds = max(watch.seconds for watch in watches)
    for _ in range(rounds):
        sent, watches = [], [Stopwatch() for _ in robots]
        for robot in robots:
            with watches[robot]:
                sent.append(solver.send(states[robot]))
        arrivals = network.exchange(Packets.joined(sent))
        for robot in robots:
            received = arrivals.reaching(team.views, robot)
            with watches[robot]:
                states[robot] = solver.step(states[robot], received)
        seconds += max(watch.seconds for watch in watches)
    return seconds, team.gather(torch.cat([state.estimate for state in states]))
