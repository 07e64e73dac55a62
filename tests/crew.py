"""Live robots that a test can steer, and what the whole graph says that they should find."""

from dataclasses import replace

import numpy as np
import torch

import deepcord
from deepcord.graph.models import under_full_model
from deepcord.replay import Log, Radio, RobotTeam
from deepcord.solvers.central import reference_optimum

# A long tick, so that waiting for a lull takes few updates.
STRIDE = 5
key = deepcord.symbol


def planar(x=0.0, y=0.0, angle=0.0):
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, -sin, x], [sin, cos, y], [0, 0, 1]])


def driven(name, steps, start=None, **options):
    """An SE(2) robot that has gone straight ahead, a metre a step."""
    robot = deepcord.Robot(name, group="SE2", **options)
    if start is not None:
        robot.add_prior(key(name, 0), start, 1e-4)
    for step in range(steps):
        robot.add_between(key(name, step), key(name, step + 1), planar(1), [1e-3, 1e-3, 1e-5])
    return robot


class Air:
    """Carries every packet among the robots that it is asked to."""

    def __init__(self):
        self.now, self.packets = 0.0, []

    def meet(self, *robots, seconds=8):
        for _ in range(2 * seconds):
            self.now += 0.5
            for robot in robots:
                for _, packet in robot.update(self.now):
                    self.packets.append(packet)
                    for other in robots:
                        assert other is robot or other.receive(packet)


def settle(air, *robots):
    for _ in range(60):
        air.meet(*robots, seconds=3)
        if all(each.settled for each in robots):
            return
    raise AssertionError("the robots have not settled")


def finished(graph):
    """A log in which everything is known from the start."""
    graph = under_full_model(graph)
    return Log.of(replace(graph, stamps=np.zeros(graph.node_count)))


def settled(log, contacts=None, seconds=120, radio=None, stride=STRIDE, **options):
    """A team that has had all of the log, and has come to rest. `contacts` takes the second."""
    team = RobotTeam(log, radio or Radio(), **options)
    assert team.settle(seconds, contacts, stride), "the team has not settled"
    return team


def excess(graph, robots):
    """The cost of the robots' own estimates over the least, as a share of that."""
    best, least = reference_optimum(graph, graph.ground_truth)
    rows = dict(zip(graph.keys.tolist(), range(graph.node_count), strict=True))
    for robot in robots:
        best[[rows[each] for each in robot.keys.tolist()]] = robot.poses
        best[[rows[each] for each in robot.landmark_keys.tolist()], :-1, -1] = robot.landmarks
    return graph.cost(best) / least - 1


def close(first, second, tolerance):
    return torch.allclose(torch.as_tensor(first), torch.as_tensor(second), 0, tolerance)
