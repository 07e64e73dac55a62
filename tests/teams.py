"""A team of agents in one process, on a clock and a radio that the test controls."""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from deepcord import Agent
from deepcord.deployment.share import shares_of
from deepcord.graph import Partition
from deepcord.graph.starts import chordal_start

TICK = 0.025


class Bench:
    """`carry(sender, receiver, packet)` gives the delay in ticks of each copy that arrives.

    Robust robots screen their closures if they have no `start`, or a `suspicious` one.
    """

    def __init__(
        self,
        graph,
        start=None,
        *,
        suspicious=False,
        absent=(),
        folder=None,
        periods=None,
        tick=TICK,
        **settings,
    ):
        self.tick_seconds = tick
        self.graph, self.partition = graph, Partition.of(graph)
        self.shares = shares_of(graph, self.partition, start, suspicious)
        self.folder, self.periods = folder, periods or {}
        self.settings = {"patience": 2.0, **settings}
        self.tick, self.agents, self.in_flight = 0, {}, {}
        self.carry = lambda sender, receiver, packet: [0]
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
        for receiver, packet in self.in_flight.pop(self.tick, []):
            if receiver in self.agents:
                self.agents[receiver].receive(packet)
        for robot, agent in self.agents.items():
            if not agent.done and self.tick % self.periods.get(robot, 1) == 0:
                self.post(robot, agent.update())
        self.tick += 1

    def post(self, sender, packets):
        for receiver, packet in packets:
            for delay in self.carry(sender, receiver, packet):
                self.in_flight.setdefault(self.tick + 1 + delay, []).append((receiver, packet))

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


def lossy(seed, drop=0.1, delay=4, repeat=0.05):
    generator = np.random.default_rng(seed)

    def carry(sender, receiver, packet):
        copies = generator.choice(3, p=[drop, 1 - drop - repeat, repeat])
        return generator.integers(0, delay + 1, copies).tolist()

    return carry


def thin(bench, bandwidth, mtu, drop, seed=0, buffer_seconds=2.0):
    """A radio that carries one packet at a time on each link, and drops those that do not fit."""
    generator, free = np.random.default_rng(seed), {}

    def carry(sender, receiver, packet):
        begins = max(bench.seconds, free.get((sender, receiver), 0.0))
        if len(packet) > mtu or begins - bench.seconds > buffer_seconds:
            return []
        free[sender, receiver] = ends = begins + len(packet) / bandwidth
        return [int((ends - bench.seconds) / bench.tick_seconds)] * (generator.random() >= drop)

    return carry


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


def try_seeds(check):
    """Those that the command line gives as a range."""
    seeds, broken = range(*map(int, sys.argv[1:])), 0
    for seed in seeds:
        try:
            check(seed)
        except AssertionError as error:
            broken += 1
            print(f"seed {seed}: {str(error)[:600]}", flush=True)
    print(f"{broken} of {len(seeds)} seeds broke the rule.")
    sys.exit(broken > 0)
