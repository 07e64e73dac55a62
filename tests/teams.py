"""A team of agents in one process, on a clock and a radio that the test controls."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import torch

import deepcord
from deepcord import Agent, Status
from deepcord.deployment.share import shares_of
from deepcord.graph import Partition
from deepcord.graph.starts import chordal_start
from deepcord.replay import Airwaves, Radio

TICK = 0.025
PERFECT = Radio(loss=0, bandwidth=1e12, mtu=2**16)


class Bench:
    """Robust robots screen their closures if they have no `start`, or a `suspicious` one."""

    def __init__(
        self,
        graph,
        start=None,
        *,
        suspicious=False,
        hops=1,
        absent=(),
        folder=None,
        periods=None,
        tick=TICK,
        radio=PERFECT,
        **settings,
    ):
        self.tick_seconds = tick
        self.graph, self.partition = graph, Partition.of(graph)
        self.shares = shares_of(graph, self.partition, start, suspicious, hops)
        self.folder, self.periods = folder, periods or {}
        self.settings = {"patience": 2.0, **settings}
        self.air, self.agents = Airwaves(radio, len(self.shares), tick), {}
        for robot in range(len(self.shares)):
            if robot not in absent:
                self.launch(robot)

    def launch(self, robot, **changes):
        self.agents[robot] = Agent(
            self.shares[robot],
            checkpoint=self.folder and self.folder / f"{robot}.checkpoint",
            clock=lambda: self.seconds,
            **{**self.settings, **changes},
        )
        return self.agents[robot]

    def advance(self):
        for robot in range(len(self.shares)):
            packets, agent = self.air.arrivals(robot), self.agents.get(robot)
            for packet in packets if agent else ():
                agent.receive(packet)
            if agent and not agent.done and self.tick % self.periods.get(robot, 1) == 0:
                self.post(robot, agent.update())
        self.air.advance()

    def post(self, sender, packets):
        for receiver, packet in packets:
            self.air.send(sender, receiver, packet)

    def run(self, until=None, ticks=6000):
        until = until or (lambda: all(agent.done for agent in self.agents.values()))
        for _ in range(ticks):
            if until():
                return self
            self.advance()
        raise AssertionError(f"still running: {[a.summary() for a in self.agents.values()]}")

    def idle(self, seconds):
        end = self.tick + seconds / self.tick_seconds
        return self.run(lambda: self.tick >= end)

    @property
    def tick(self):
        return self.air.tick

    @property
    def seconds(self):
        return self.tick * self.tick_seconds

    @property
    def statuses(self):
        return {agent.status for agent in self.agents.values()}

    @property
    def poses(self):
        poses = self.graph.group.identity(self.graph.pose_count)
        for agent in self.agents.values():
            poses[torch.from_numpy(np.searchsorted(self.graph.keys[: len(poses)], agent.keys))] = (
                agent.poses
            )
        return poses

    @property
    def cost(self):
        return self.graph.cost(self.poses)


# Each makes a `Bench` whose robots run another stack of layers.
KINDS = {
    "shared start": lambda graph, **more: Bench(graph, chordal_start(graph), **more),
    "own frames": Bench,
    "trusting": partial(Bench, robust=False),
}


def lossy(seed):
    return Radio(delay=4, repeats=0.05, seed=seed).chance()


def holders(bench):
    """The robots that hold the whole team's verdict."""
    return [robot for robot, agent in bench.agents.items() if agent._completion._is_final]


def spoiled(graph, gross=False):
    """The graph with every fifteenth loop closure false, and the indices of those.

    Unless they are `gross`, one may be off by a whole turn, and so be nearly true.
    """
    ends = graph.factors.edges
    false = ((ends[:, 0] - ends[:, 1]).abs() > 1).nonzero()[::15, 0]
    generator = torch.Generator().manual_seed(0)
    twists = torch.randn(len(false), graph.group.dof, dtype=torch.float64, generator=generator)
    measurements = graph.factors.measurements.clone()
    measurements[false] = measurements[false] @ graph.group.exp(
        2 * twists.sign() if gross else 3 * twists
    )
    factors = replace(graph.factors, measurements=measurements)
    return replace(graph, factors=factors, information=None), false.tolist()


@cache
def team_graph(group="SE3", robots=3):
    return deepcord.generate("sphere", group=group, poses=30 * robots, robots=robots, seed=1)


@cache
def loopy_graph():
    return deepcord.generate("grid", poses=125, robots=3, seed=1, loop_density=3)


@cache
def optimum(graph):
    return deepcord.solve(graph, solver="central", tolerance=1e-10, robust=False).cost


def rejected_by(bench):
    return sorted(e for agent in bench.agents.values() for e in agent.summary()["rejected_edges"])


def assert_optimal(bench):
    assert bench.statuses == {Status.CONVERGED}
    assert bench.cost == pytest.approx(optimum(bench.graph), rel=1e-3)
    assert not any(agent.missing for agent in bench.agents.values())
