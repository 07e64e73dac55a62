"""Agents on a finished graph."""

import errno
import os
from functools import cache
from itertools import combinations
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
from teams import TICK, Bench, holders, spoiled

import deepcord
from deepcord import Status, choices
from deepcord.graph import Partition
from deepcord.solvers.starts import outset_of
from faults import Weather

# In seconds.
PATIENCE, TIMEOUT, FAULTY_SECONDS, RECOVERY_SECONDS = 1.0, 12.0, 8.0, 300.0
TEAM_SIZES, MOST_TRUE_REJECTED = (2, 2, 2, 3, 3, 3, 3, 4, 4, 5), 2


@cache
def team_graph(robots, false_closures, seed):
    graph = deepcord.generate(
        "grid", group="SE2", poses=64, robots=robots, seed=seed, loop_density=3
    )
    return spoiled(graph, gross=True)[0] if false_closures else graph


class Storm:
    """Kills, cuts, losses by chance or by size, and a full disk, all within FAULTY_SECONDS.

    One kill in two waits for the first verdict, since that is when a restart does most harm.

    Odd seeds have false closures. Half of the teams have a start, as from `split --init`. The
    others first screen and align, or on even seeds trust everything.
    """

    def __init__(self, seed, folder):
        self.random = random = np.random.default_rng(seed)
        self.spoiled, self.robots = bool(seed % 2), int(random.choice(TEAM_SIZES))
        self.shape = int(random.integers(3))
        self.graph = team_graph(self.robots, self.spoiled, self.shape)
        settings = {"lockstep": random.random() < 0.2, "tolerance": 1e-5}
        if random.random() < 0.25:
            settings |= {"mtu": 256, "bandwidth": 20_000}
        periods = {robot: int(random.integers(1, 4)) for robot in range(self.robots)}
        outset = outset_of(self.graph, Partition.of(self.graph), None, robust=True)
        start, settings["suspicious"] = outset.problem.start, outset.suspicious
        if seed // 2 % 2:
            start, settings["robust"] = None, self.spoiled
        self.bench = Bench(
            self.graph,
            start,
            folder=folder,
            periods=periods,
            patience=PATIENCE,
            timeout=TIMEOUT,
            absence=TIMEOUT,
            **settings,
        )
        half = FAULTY_SECONDS / 2 / TICK
        self.weather = Weather(seed, random, self.robots, half, longest=half)
        self.short_only = self.weather.spells(1)
        self.slow_pair = set(random.permutation(self.robots)[:2].tolist())
        self.slowness = 8 * int(random.random() < 0.1)
        self.ambush = int(random.integers(self.robots)) if random.random() < 0.5 else None
        self.returns = {}
        self.calm_from = FAULTY_SECONDS
        self.bench.air.fate = self._fate

    def _fate(self, sender, receiver, packet):
        if len(packet) > 100 and self.weather.during(self.short_only):
            return []
        slowness = self.slowness * ({sender, receiver} == self.slow_pair)
        return [delay + slowness for delay in self.weather.fate(sender, receiver, packet)]

    def _kill(self, robot, until):
        agent = self.bench.agents.get(robot)
        if agent is not None and agent.status is None:
            del self.bench.agents[robot]
            self.returns[robot] = until
            self.calm_from = max(self.calm_from, until * TICK)

    def _strike(self):
        bench = self.bench
        self.weather.tick = bench.tick
        for first, last, (robot, _) in self.weather.kills:
            if first == bench.tick:
                self._kill(robot, last)
        if self.ambush is not None and holders(bench):
            self._kill(self.ambush, bench.tick + int(self.random.integers(1, 2 * PATIENCE / TICK)))
            self.ambush = None
        for robot in [robot for robot, tick in self.returns.items() if tick <= bench.tick]:
            del self.returns[robot]
            bench.launch(robot)

    def run(self):
        sync = os.fsync

        def sync_unless_full(descriptor):
            if self.weather.during(self.weather.full_disks):
                raise OSError(errno.ENOSPC, "No space left on device")
            sync(descriptor)

        def over():
            self._strike()
            assert self.bench.seconds < self.calm_from + RECOVERY_SECONDS, "not done in time"
            return not self.returns and all(agent.done for agent in self.bench.agents.values())

        with patch.object(os, "fsync", sync_unless_full):
            self.bench.run(over, ticks=10**6)
        return self.bench


def check(seed):
    """The rule: a team that says `converged` is at the optimum, and says so once faults end."""
    with TemporaryDirectory() as folder, patch("secrets.randbelow", Random(seed).randrange):
        storm = Storm(seed, Path(folder))
        bench = storm.run()
    assert bench.statuses == {Status.CONVERGED}, bench.statuses
    graph, kept = storm.graph, np.ones(storm.graph.edge_count, dtype=bool)
    for agent in bench.agents.values():
        kept[agent.summary()["rejected_edges"] or []] = False
    false = spoiled(team_graph(storm.robots, False, storm.shape))[1] if storm.spoiled else []
    assert not kept[false].any(), f"kept the false edges among {false}"
    assert (~kept).sum() - len(false) <= MOST_TRUE_REJECTED, f"rejected {(~kept).sum()} edges"
    nodes = np.ones(graph.node_count, dtype=bool)
    best = deepcord.solve(graph.subgraph(nodes, kept), solver="central", robust=False)
    excess = best.graph.cost(bench.poses) / best.cost - 1
    assert abs(excess) <= 1e-3, f"converged {excess:.2%} above the optimum"


def in_pairs(robots, robust):
    """The cost over the optimum, of a team with default settings that meets for 100 s a pair."""
    graph = team_graph(robots, False, 0)
    bench = Bench(graph, patience=choices.PATIENCE, robust=robust, tick=2.0)
    pairs = [set(pair) for pair in combinations(range(robots), 2)]
    bench.air.fate = lambda *route: [0] * (set(route[:2]) == pairs[bench.tick // 50 % len(pairs)])
    assert bench.run(ticks=200_000).statuses == {Status.CONVERGED}
    return bench.cost / deepcord.solve(graph, solver="central", robust=False).cost
