"""Robots that are given a whole graph at once, beside the simulated rounds of agents."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from deepcord.api import solve
from deepcord.costs import edge_costs
from deepcord.graph import FactorGraph, Partition
from deepcord.graph.models import under_full_model
from deepcord.policy import tuned_schedule
from deepcord.replay import Log, Radio, RobotTeam
from deepcord.replay.protocol import TICK, TICKS_A_SCORE, Timeline
from deepcord.solvers.central import reference_optimum

COLUMNS = ["excess", "rejected", "rounds", "fixed gains"]
COLUMNS += ["kB", "kB, agents", "seconds", "seconds, agents"]
DRIVEN_COLUMNS = ["worst cost / optimum", "seconds to settle", "excess", "rejected"]

_MOST_SECONDS = 120


def compared(graph: FactorGraph, robots: int) -> list[str]:
    """One row of `COLUMNS`. The excess is over the optimum of the edges that were kept."""
    graph, cut = under_full_model(graph), None if graph.robots is not None else robots
    agents = solve(graph, robots=cut, init="align", robust=False)
    log = Log.of(replace(graph, stamps=np.zeros(graph.node_count)), robots=cut)
    team, fixed = _settled(log), _settled(log, policy=tuned_schedule(True, 2))
    sent = sum(robot.bytes_sent for robot in team.robots), agents.bytes_sent
    return [
        *_outcome(graph, team),
        *map(_rounds, (team, fixed)),
        *(f"{count / 1e3:,.0f}" for count in sent),
        *(f"{seconds:.1f}" for seconds in (team.seconds.sum(), agents.seconds)),
    ]


def driven(graph: FactorGraph, robots: int) -> list[str]:
    """One row of `DRIVEN_COLUMNS`, for robots that each get one pose in every tick."""
    graph, cut = under_full_model(graph), None if graph.robots is not None else robots
    owners = Partition.of(graph, cut).owners
    steps = np.arange(len(owners)) - np.unique(owners, return_index=True)[1][owners]
    log = Log.of(replace(graph, stamps=TICK * steps), robots=cut)
    team, worst = RobotTeam(log, Radio(loss=0)), 0.0
    timeline = Timeline(log, np.inf, round(_MOST_SECONDS / TICK))
    for tick in timeline:
        team.step(tick)
        if tick.number % TICKS_A_SCORE == 0:
            nodes, poses = team.estimates()
            given = log.seconds <= tick.now
            known = np.isin(graph.factors.edges.numpy(), nodes).all(1)
            estimate = graph.group.identity(graph.node_count)
            estimate[nodes] = poses
            costs = edge_costs(estimate, graph.factors).numpy()
            worst = max(worst, costs[given & known & ~team.rejected].sum())
        settled = all(robot.settled for robot in team.robots)
        if settled and tick.number >= timeline.driving:
            break
    seconds = ">" * (not settled) + f"{tick.now - timeline.driving * TICK:.0f}"
    return [f"{worst / _optimum(graph)[1]:.0f}", seconds, *_outcome(graph, team)]


def _optimum(graph: FactorGraph) -> tuple[Tensor, float]:
    return reference_optimum(graph, solve(graph, solver="central", robust=False).nodes)


def _outcome(graph: FactorGraph, team: RobotTeam) -> tuple[str, str]:
    """The excess, and how many edges were rejected."""
    (nodes, poses), kept = team.estimates(), graph.with_edges(~team.rejected)
    estimate, least = _optimum(kept)
    estimate[nodes] = poses
    return f"{max(kept.cost(estimate) / least - 1, 0):.0e}", str(team.rejected.sum())


def _rounds(team: RobotTeam) -> str:
    unsettled = not all(robot.settled for robot in team.robots)
    return ">" * unsettled + str(max(robot.rounds for robot in team.robots))


def _settled(log: Log, **options: Any) -> RobotTeam:
    team = RobotTeam(log, Radio(loss=0), **options)
    team.settle(_MOST_SECONDS)
    return team
