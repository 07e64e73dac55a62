"""Live robots beside agents' rounds, on a graph that both are given whole and trust."""

from dataclasses import replace

import numpy as np

from deepcord.api import solve
from deepcord.graph import FactorGraph
from deepcord.graph.models import under_full_model
from deepcord.replay import Log, Radio, RobotTeam
from deepcord.replay.protocol import Tick
from deepcord.solvers.central import reference_optimum

_MOST_TICKS = 600


def compared(graph: FactorGraph, robots: int) -> list[str]:
    """The excess cost, kilobytes and seconds of the robots and of the agents, in turn."""
    graph, cut = under_full_model(graph), None if graph.robots is not None else robots
    agents = solve(graph, robots=cut, init="align", robust=False)
    least = reference_optimum(graph, solve(graph, solver="central", robust=False).nodes)[1]
    log = Log.of(replace(graph, stamps=np.zeros(graph.node_count)), robots=cut)
    team = RobotTeam(log, Radio(loss=0), robust=False, effort=1.0)
    near = ~np.eye(len(log.names), dtype=bool)
    for tick in range(_MOST_TICKS):
        team.step(Tick(tick, np.arange(0 if tick else graph.edge_count), near))
        if all(robot.settled for robot in team.robots):
            break
    (nodes, poses), estimate = team.estimates(), agents.nodes.clone()
    estimate[nodes] = poses
    sent = sum(robot.bytes_sent for robot in team.robots), agents.bytes_sent
    return [
        *(f"{max(cost / least - 1, 0):.0e}" for cost in (graph.cost(estimate), agents.cost)),
        *(f"{count / 1e3:,.0f}" for count in sent),
        *(f"{seconds:.1f}" for seconds in (team.seconds.sum(), agents.seconds)),
    ]
