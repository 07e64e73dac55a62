"""Teams of live robots on a growing graph, under faults that a seed decides.

PYTHONPATH=tests python tests/live_faults.py 0 100    # tries these seeds, and lists any that fail
"""

import sqlite3
from collections import defaultdict, deque
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from crew import excess
from teams import try_seeds

import deepcord
from deepcord.replay import Log
from deepcord.robot.storage.database import StorageError
from deepcord.synthetic.missions import mission

TICK, POSES, RECOVERY_SECONDS = 0.5, 60, 120
# A false closure that nothing else contradicts cannot be told from a true one.
GROSS, MOST_TRUE_REJECTED = 100, 2


class FullDisk:
    """Stands in for an SQLite connection, and fails in the middle of a transaction."""

    def __init__(self, file):
        self.file, self.full = file, False
        self.backup, self.executemany = file.backup, file.executemany

    def __enter__(self):
        return self.file.__enter__()

    def __exit__(self, *failure):
        return self.file.__exit__(*failure)

    def execute(self, statement, *values):
        cursor = self.file.execute(statement, *values)
        if self.full and statement.startswith(("INSERT", "REPLACE", "UPDATE")):
            raise sqlite3.OperationalError("database or disk is full")
        return cursor


class Storm:
    """Kills, lost storage, cuts, full disks, and lost, late, doubled or damaged packets."""

    def __init__(self, seed, folder):
        self.random = random = np.random.default_rng(seed)
        self.robust, count, self.folder = bool(seed % 2), int(random.integers(2, 5)), folder
        options = {"seed": seed, "loop_density": 2, "outliers": 0.1 * self.robust}
        log = Log.of(*mission(group="SE2", poses=POSES * count, robots=count, **options))
        self.log = log if random.random() < 0.5 else log.only(~log.graph.priors)
        self.options = {"group": "SE2", "robust": self.robust}
        if random.random() < 0.25:
            self.options |= {"mtu": 200, "bandwidth": 1000}
        self.loss, self.delay = random.choice([0, 0.1, 0.3]), int(random.integers(4))
        self.kills, self.cuts, self.full_disks = (self._spells(most, count) for most in (3, 4, 2))
        order = np.argsort(self.log.seconds, kind="stable")
        self.made = [order[self.log.makers[order] == robot] for robot in range(count)]
        self.robots, self.disks, self.taken = {}, {}, [0] * count
        self.flying, self.tick = defaultdict(deque), 0

    def _spells(self, most, robots):
        """Each has its first and last tick, and two robots."""
        firsts = self.random.integers(POSES / TICK, size=self.random.integers(most + 1))
        lasts = (firsts + np.exp(self.random.uniform(0, 4, len(firsts)))).clip(max=POSES / TICK + 9)
        pairs = (self.random.permutation(robots)[:2].tolist() for _ in firsts)
        return list(zip(firsts, lasts, pairs, strict=True))

    def _during(self, spells):
        return [pair for first, last, pair in spells if first <= self.tick < last]

    def _launch(self, index):
        path = self.folder / f"{index}.robot"
        robot = self.robots[index] = deepcord.Robot(
            self.log.names[index], storage=path, **self.options
        )
        assert robot.measurement_count == self.taken[index], "a measurement was lost"
        storage = robot._persistence._storage
        storage._file = self.disks[index] = FullDisk(storage._file)

    def _kill(self, index):
        self.robots.pop(index)._persistence._storage.close()
        if self.random.random() < 0.2:
            (self.folder / f"{index}.robot").unlink()
            self.taken[index] = 0

    def _feed(self, index, robot):
        for factor in self.made[index][self.taken[index] :]:
            if self.log.seconds[factor] > self.tick * TICK:
                return
            name, arguments = self.log.call(factor)
            try:
                getattr(robot, f"add_{name}")(**arguments)
            except StorageError:
                assert robot.measurement_count == self.taken[index]
                return
            self.taken[index] += 1

    def _carry(self, sender, packet):
        for receiver in set(range(len(self.made))) - {sender}:
            cut = any({sender, receiver} == set(pair) for pair in self._during(self.cuts))
            for _ in range(1 + (self.random.random() < 0.05)):
                if not cut and self.random.random() >= self.loss:
                    arrival = self.tick + 1 + self.random.integers(self.delay + 1)
                    damaged = packet[: -1 if self.random.random() < 0.02 else None]
                    self.flying[arrival, receiver].append(damaged)

    def step(self):
        dead = {robot for robot, _ in self._during(self.kills)}
        for index in range(len(self.made)):
            inbox = self.flying.pop((self.tick, index), ())
            if index in dead:
                if index in self.robots:
                    self._kill(index)
                continue
            if index not in self.robots:
                self._launch(index)
            robot = self.robots[index]
            self.disks[index].full = index in {robot for robot, _ in self._during(self.full_disks)}
            self._feed(index, robot)
            for packet in inbox:
                robot.receive(packet)
            for _, packet in robot.update(self.tick * TICK):
                self._carry(index, packet)
        self.tick += 1

    def run(self):
        while self.tick < POSES / TICK + 20 or not all(r.settled for r in self.robots.values()):
            assert self.tick * TICK < POSES + RECOVERY_SECONDS, "not settled in time"
            self.step()
        for robot in self.robots.values():
            robot.close()


def check(seed):
    """The rule: nothing taken is lost, and once faults end the team settles, at the optimum."""
    with TemporaryDirectory() as folder:
        storm = Storm(seed, Path(folder))
        storm.run()
    log, kept = storm.log, np.ones(storm.log.graph.edge_count, dtype=bool)
    for index, robot in storm.robots.items():
        assert robot.measurement_count == len(storm.made[index])
        kept[storm.made[index][robot.rejected]] = False
    assert (~kept & ~log.outliers).sum() <= MOST_TRUE_REJECTED, "rejected true closures"
    graph, clean = log.only(kept).graph, log.only(kept & ~log.outliers).graph
    cost, least = (deepcord.solve(each, solver="central").cost for each in (graph, clean))
    assert cost < least + GROSS * (kept & log.outliers).sum() + 1e-6, "kept a gross outlier"
    if cost > 1e-6:
        above = excess(graph, storm.robots.values())
        assert abs(above) <= 1e-3, f"settled {above:.2%} above the optimum"


if __name__ == "__main__":
    try_seeds(check)
