"""Robots that are given a whole graph at once, beside the simulated rounds of agents."""

from dataclasses import replace
from typing import Any

import numpy as np

from deepcord.api import solve
from deepcord.graph import FactorGraph
from deepcord.graph.models import under_full_model
from deepcord.policy import tuned_schedule
from deepcord.replay import Log, Radio, RobotTeam
from deepcord.solvers.central import reference_optimum

COLUMNS = ["excess", "rejected", "rounds", "fixed gains"]
COLUMNS += ["kB", "kB, agents", "seconds", "seconds, agents"]

_MOST_SECONDS = 120


def compared(graph: FactorGraph, robots: int) -> list[str]:
    """One row of `COLUMNS`. The excess is over the optimum of the edges that were kept."""
    graph, cut = under_full_model(graph), None if graph.robots is not None else robots
    agents = solve(graph, robots=cut, init="align", robust=False)
    log = Log.of(replace(graph, stamps=np.zeros(graph.node_count)), robots=cut)
    team, fixed = _settled(log), _settled(log, policy=tuned_schedule(True, 2))
    (nodes, poses), estimate = team.estimates(), agents.nodes.clone()
    estimate[nodes], kept = poses, graph.with_edges(~team.rejected)
    least = reference_optimum(kept, solve(kept, solver="central", robust=False).nodes)[1]
    sent = sum(robot.bytes_sent for robot in team.robots), agents.bytes_sent
    return [
        f"{max(kept.cost(estimate) / least - 1, 0):.0e}",
        str(team.rejected.sum()),
        *map(_rounds, (team, fixed)),
        *(f"{count / 1e3:,.0f}" for count in sent),
        *(f"{seconds:.1f}" for seconds in (team.seconds.sum(), agents.seconds)),
    ]


def _rounds(team: RobotTeam) -> str:
    unsettled = not all(robot.settled for robot in team.robots)
    return ">" * unsettled + str(max(robot.rounds for robot in team.robots))


def _settled(log: Log, **options: Any) -> RobotTeam:
    team = RobotTeam(log, Radio(loss=0), **options)
    team.settle(_MOST_SECONDS)
    return team
