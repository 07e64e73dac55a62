"""Live robots on a growing graph."""

import shutil
import sqlite3
from collections import deque
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from crew import key

import deepcord
from deepcord.graph.names import key_name
from deepcord.io.keys import owner_named
from deepcord.replay import Airwaves, Log
from deepcord.robot.keys import ids_of
from deepcord.robot.records.topics import Topic
from deepcord.robot.storage.database import StorageError
from deepcord.solvers.central import reference_optimum
from deepcord.synthetic.missions import mission
from faults import Weather

# In seconds.
TICK = 0.5
# Rounds go in lockstep, and can take 10 s each on the worst of these radios.
RECOVERY_SECONDS = 900
# Of each robot, which takes one a second.
POSES = 60
# As a cost. A false closure that nothing else contradicts cannot be told from a true one.
GROSS = 100
MOST_TRUE_REJECTED = 2
# Standard deviations in metres.
FIX_NOISE = 1.0
RANGE_NOISE = 0.1
# As a share of the optimal cost.
MOST_EXCESS = 1e-6


class Reading(NamedTuple):
    """One call of an `add_` method. `poses` has a robot and a step for each of its keys."""

    second: float
    maker: int
    method: str
    poses: dict[str, tuple[int, int]]
    arguments: dict[str, object]
    false: bool = False


def readings_of(log, random):
    """The log's, in some teams with GPS fixes and with ranges between robots, in order of time."""
    places, count = log.truth[:, :2, 2].numpy().reshape(-1, POSES, 2), len(log.names)
    poses = {each: divmod(row, POSES) for row, each in enumerate(log.graph.keys.tolist())}
    readings = []
    for factor, (second, maker) in enumerate(zip(log.seconds, log.makers, strict=True)):
        method, arguments = log.call(factor)
        ends = {name: poses[arguments.pop(name)] for name in [*arguments] if name.startswith("key")}
        readings.append(Reading(second, maker, method, ends, arguments, log.outliers[factor]))
    fix_chance, range_chance = 0.2 * (random.random(2) < 0.4)
    for robot, step in np.ndindex(count, POSES):
        other, here = (robot + random.integers(1, count)) % count, places[robot, step]
        if random.random() < fix_chance:
            fix = {"position": random.normal(here, FIX_NOISE), "covariance": FIX_NOISE**2}
            readings.append(Reading(step, robot, "position_prior", {"key": (robot, step)}, fix))
        if random.random() < range_chance:
            distance = abs(random.normal(np.linalg.norm(places[other, step] - here), RANGE_NOISE))
            ends = {"key_from": (robot, step), "key_to": (other, step)}
            given = {"distance": distance, "covariance": RANGE_NOISE**2}
            readings.append(Reading(step, robot, "range", ends, given))
    return sorted(readings, key=lambda reading: reading.second)


class FullDisk:
    """Stands in for an SQLite connection, and fails in the middle of a transaction."""

    def __init__(self, file):
        self.file, self.full = file, False
        self.backup = file.backup

    def __enter__(self):
        return self.file.__enter__()

    def __exit__(self, *failure):
        return self.file.__exit__(*failure)

    def execute(self, statement, *values):
        return self._unless_full(statement, self.file.execute(statement, *values))

    def executemany(self, statement, rows):
        return self._unless_full(statement, self.file.executemany(statement, rows))

    def _unless_full(self, statement, cursor):
        if self.full and statement.startswith(("INSERT", "REPLACE", "UPDATE")):
            raise sqlite3.OperationalError("database or disk is full")
        return cursor


class Storm:
    """Kills, lost storage, backups, reused keys, cuts, full disks, and every fate of a packet.

    The robot `reborn` loses all that it has at the step `rebirth`, and counts from 0 again.
    """

    def __init__(self, seed, folder):
        self.random = random = np.random.default_rng(seed)
        self.robust, count, self.folder = bool(seed % 2), int(random.integers(2, 5)), folder
        options = {"seed": seed, "loop_density": 2, "outliers": 0.1 * self.robust}
        log = Log.of(*mission(group="SE2", poses=POSES * count, robots=count, **options))
        self.log = log if random.random() < 0.5 else log.only(~log.graph.priors)
        self.options = {"group": "SE2", "robust": self.robust}
        if random.random() < 0.25:
            self.options |= {"mtu": 200, "bandwidth": 1000}
        self.weather = Weather(seed, random, count, POSES / TICK, longest=55)
        self.air = Airwaves(self.weather.radio, count, TICK)
        self.air.fate = self.weather.fate
        self.reborn = int(random.integers(count)) if random.random() < 0.4 else None
        self.rebirth = int(random.integers(5, POSES - 15))
        readings = readings_of(self.log, random)
        self.due = [deque(x for x in readings if x.maker == robot) for robot in range(count)]
        self.robots, self.disks, self.taken = {}, {}, [[] for _ in range(count)]
        # What each backup holds, and for each life of `reborn`, whether it is before the rebirth.
        self.backups, self.early = {}, {}

    @property
    def tick(self):
        return self.air.tick

    def is_gone(self, reading):
        """Whether it touches a pose from before the rebirth."""
        return any(x == self.reborn and step < self.rebirth for x, step in reading.poses.values())

    def key_of(self, robot, step):
        anew = robot == self.reborn and step >= self.rebirth
        return key(self.log.names[robot], int(step - anew * self.rebirth))

    def give(self, reading, taker):
        keys = {name: self.key_of(*pose) for name, pose in reading.poses.items()}
        getattr(taker, f"add_{reading.method}")(**keys, **reading.arguments)

    def _launch(self, index):
        path = self.folder / f"{index}.robot"
        robot = self.robots[index] = deepcord.Robot(
            self.log.names[index], storage=path, **self.options
        )
        assert robot.measurement_count == len(self.taken[index]), "a measurement was lost"
        storage = robot._persistence._storage
        storage._file = self.disks[index] = FullDisk(storage._file)

    def _kill(self, index):
        self.robots.pop(index)._persistence._storage.close()
        if (luck := self.random.random()) < 0.2:
            (self.folder / f"{index}.robot").unlink()
            self._send_again(index, [])
        elif luck < 0.6 and index in self.backups:
            shutil.copy(self.folder / f"{index}.backup", self.folder / f"{index}.robot")
            self._send_again(index, self.backups[index])

    def _send_again(self, index, stored):
        self.due[index].extendleft(reversed(self.taken[index][len(stored) :]))
        self.taken[index] = [*stored]
        if len(self.backups.get(index, ())) > len(stored):
            del self.backups[index]

    def _begin_anew(self, index):
        if index in self.robots:
            self._kill(index)
        (self.folder / f"{index}.robot").unlink(missing_ok=True)
        self.due[index] = deque(x for x in self.due[index] if not self.is_gone(x))
        self.taken[index] = []
        self.backups.pop(index, None)

    def _is_recognized(self, reading, robot):
        """A front end finds a closure to a life only while its robot has heard of that life."""
        if reading.maker == self.reborn or all(x != self.reborn for x, _ in reading.poses.values()):
            return True
        records, name = robot._records, self.log.names[self.reborn]
        if key(name, 0) not in records.heard[Topic.FINGERPRINT].seconds:
            return False
        return self.early[records.logs[owner_named(name)].life] == self.is_gone(reading)

    def _feed(self, index, robot):
        due = self.due[index]
        while due and due[0].second <= self.tick * TICK:
            if self._is_recognized(due[0], robot):
                try:
                    self.give(due[0], robot)
                except StorageError:
                    assert robot.measurement_count == len(self.taken[index])
                    return
                self.taken[index].append(due[0])
            due.popleft()

    def step(self):
        if self.reborn is not None and self.tick * TICK == self.rebirth:
            self._begin_anew(self.reborn)
        weather = self.weather
        weather.tick = self.tick
        dead = weather.victims(weather.kills)
        for index in range(len(self.due)):
            inbox = self.air.arrivals(index)
            if index in dead:
                if index in self.robots:
                    self._kill(index)
                continue
            if index not in self.robots:
                self._launch(index)
            robot = self.robots[index]
            self.disks[index].full = index in weather.victims(weather.full_disks)
            for packet in inbox:
                robot.receive(weather.damaged(packet))
            self._feed(index, robot)
            for _, packet in robot.update(self.tick * TICK):
                self.air.send(index, None, packet)
            if index == self.reborn:
                self.early[robot._records.own.life] = self.tick * TICK < self.rebirth
            if self.random.random() < 0.03:
                robot.backup(self.folder / f"{index}.backup")
                self.backups[index] = [*self.taken[index]]
        self.air.advance()

    def run(self):
        robots = self.robots.values()
        while self.tick <= self.weather.calm_from or not all(robot.settled for robot in robots):
            assert self.tick * TICK < POSES + RECOVERY_SECONDS, "not settled in time"
            self.step()
        for robot in self.robots.values():
            robot.close()


def _least(storm, readings):
    """The readings' graph, and the cost of the minimum that the true poses lead to."""
    builder, truth = deepcord.GraphBuilder("SE2"), storm.log.truth
    for reading in readings:
        storm.give(reading, builder)
    graph = builder.build()
    # A key that was used twice goes to its later pose.
    poses = {storm.key_of(*divmod(row, POSES)): pose for row, pose in enumerate(truth)}
    start = torch.stack([poses[each] for each in graph.keys[: graph.pose_count].tolist()])
    return graph, reference_optimum(graph, graph.node_poses(start))[1]


def check(seed):
    """The rule: nothing taken is lost, and once faults end the team settles, at the optimum."""
    # Lives are drawn at random, and their order decides which way a restart goes.
    with TemporaryDirectory() as folder, patch("secrets.randbelow", Random(seed).randrange):
        storm = Storm(seed, Path(folder))
        storm.run()
    kept, rejected, gone, estimates = [], [], [], {}
    for index, robot in storm.robots.items():
        assert robot.measurement_count == len(storm.taken[index]) and not storm.due[index]
        estimates |= zip(robot.keys.tolist(), robot.poses, strict=True)
        for number, reading in enumerate(storm.taken[index]):
            if storm.is_gone(reading):
                assert number not in robot.rejected, "rejected a closure to a life that is gone"
                gone.append(int(ids_of(owner_named(robot.name), np.array(number))))
            else:
                (rejected if number in robot.rejected else kept).append(reading)
    for robot in storm.robots.values():
        astray = [key_name(each) for each in set(robot._records.stranded.tolist()) ^ set(gone)]
        assert not astray, f"on {robot.name}, the measurements {astray} went to the wrong life"
    graph, least = _least(storm, kept)
    poses = torch.stack([estimates[each] for each in graph.keys[: graph.pose_count].tolist()])
    cost, nearest = graph.cost(poses), reference_optimum(graph, graph.node_poses(poses))[1]
    for best, name in ((nearest, "nearest minimum"), (least, "optimum")):
        assert cost <= (1 + MOST_EXCESS) * best + 1e-9, f"settled at {cost}, its {name} is {best}"
    assert sum(not x.false for x in rejected) <= MOST_TRUE_REJECTED, "rejected true closures"
    clean = [reading for reading in kept if not reading.false]
    allowed = _least(storm, clean)[1] + GROSS * (len(kept) - len(clean))
    assert least < allowed + 1e-6, "kept a gross outlier"
