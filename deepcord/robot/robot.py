"""One robot that solves while it drives: measurements and packets in, estimates and packets out."""

import math
from collections.abc import Iterable
from functools import partial
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord import choices
from deepcord.errors import DeepCordError, InputError, check_choice, require_count
from deepcord.groups import Group
from deepcord.io.keys import name_of
from deepcord.io.odometer import Spacing
from deepcord.network.wire.header import HEAD_BYTES
from deepcord.noise.classes import deviation_table
from deepcord.policy import Policy
from deepcord.robot.collecting.collector import Collector
from deepcord.robot.collecting.reporter import Reporter
from deepcord.robot.collecting.results import solution_of
from deepcord.robot.collecting.stretches import Trail
from deepcord.robot.collecting.viewer import log_team
from deepcord.robot.inlet import Inlet
from deepcord.robot.locking import synchronized
from deepcord.robot.own.bindings import Bindings
from deepcord.robot.records import packets
from deepcord.robot.records.exchange import Exchange
from deepcord.robot.records.store import Change, RecordStore
from deepcord.robot.records.topics import Record, Topic
from deepcord.robot.refining.codec import team_tag
from deepcord.robot.refining.refiner import Refiner
from deepcord.robot.storage.database import Storage
from deepcord.robot.storage.persistence import Persistence, Residual
from deepcord.robot.tracking.alignment import aligned_with
from deepcord.robot.tracking.covariance import newest_covariance
from deepcord.robot.tracking.tracker import Tracker
from deepcord.robot.warm_up import warm_up
from deepcord.robot.warnings import warnings_of
from deepcord.solvers.catalog import stack_for
from deepcord.solvers.method import Method


@synchronized
class Robot(Inlet):
    """Knows only its own measurements, and what it hears. Any thread may call it.

        robot = deepcord.Robot("a", team="survey-7", group="SE3")
        robot.add_odometry(key, pose_in_odom, covariance, stamp)
        number = robot.add_closure(key_from, key_to, measurement, covariance)
        robot.receive(packet)
        for receiver, packet in robot.update(now):
            radio.send(receiver, packet)
        robot.keys, robot.poses

    The `add_` methods are those of `GraphBuilder`. One that raises an error has changed nothing.
    A measurement that comes again keeps its number, and counts once.
    Packets may be lost, repeated, reordered or damaged on the way.

    Args:
        name: the letter of its keys, which are GTSAM symbols, with their label if they have one.
        team: robots ignore those of other teams.
        robust: find the false measurements, and leave them out. False trusts everything.
        noise: "stated" trusts the covariances. "estimate" takes them as a first guess, and finds
            the deviations from the residuals. That is the default once a measurement has none.
        collect: ask for the teammates' whole trajectories, as a base station does.
        keyframe_distance, keyframe_angle: `add_odometry` makes a pose only after so many metres
            or radians. With neither, it always does.
        policy: what steers its rounds: a policy, the name of one, or its file.
        secret: the team's. Every packet is then encrypted and authenticated.
        bandwidth: the most bytes that it sends in a second.
        mtu: the largest packet, in bytes.
        storage: a file to keep everything in, and to resume from if it exists.
        residuals: with storage, the functions that `add_factor` will be given.
        landmarks: the letters of the keys that are landmarks, and belong to nobody.
        effort: about the share of one core that solving may take on average.
        capacity: the most records that it holds of one teammate.

    Attributes:
        lock: every call holds it. Hold it yourself to read several attributes of one moment.
    """

    def __init__(
        self,
        name: str,
        *,
        team: str = "team",
        group: Group | str = "SE3",
        robust: bool = True,
        noise: str | None = None,
        collect: bool = False,
        keyframe_distance: float | None = None,
        keyframe_angle: float | None = None,
        policy: Policy | str | PathLike[str] | None = None,
        secret: bytes | None = None,
        bandwidth: float | None = choices.LIVE_BANDWIDTH,
        mtu: int = choices.MTU,
        storage: str | PathLike[str] | None = None,
        residuals: Iterable[Residual] = (),
        landmarks: str = choices.LANDMARK_LETTERS,
        effort: float = choices.EFFORT,
        capacity: int = choices.CAPACITY,
    ) -> None:
        super().__init__(name, group, Spacing(keyframe_distance, keyframe_angle), landmarks)
        geometry = self._geometry
        self._records = RecordStore(self._owner, geometry, capacity)
        check_choice("noise", noise, (None, *choices.NOISES))
        _check(team, bandwidth, mtu, effort, capacity)
        # A subclass of str, such as NumPy's or an enum, has another `repr` for the same name.
        self._team = team = str.__str__(team)
        method = Method(policy=policy, robust=False)
        tag = team_tag(
            method, stack_for(method, lockstep=True, align=False), team, self._group.name
        )
        self._exchange = Exchange(self._records, tag, secret, bandwidth, mtu)
        least = HEAD_BYTES + packets.RUN_BYTES + self._records.codec.longest
        require_count("mtu", mtu, self._exchange.envelope.overhead + least)
        self._bindings = Bindings(self._measurements, self._records, self._publish)
        self._tracker = Tracker(
            geometry,
            self._measurements,
            self._records,
            self._publish,
            robust=robust,
            noise=noise,
            effort=effort,
        )
        parts = self._records, self._exchange
        self._refiner = Refiner(geometry, method, *parts, self._tracker, self._publish)
        self._reporter = Reporter(geometry, *parts, self._tracker, self._trail)
        self._collector, self._records.collects = Collector(geometry, self._records), bool(collect)
        warm_up(self._group, partial(Robot, group=self._group, effort=1.0))
        if storage is not None:
            identity = {"name": name, "team": team, "group": self._group.name}
            self._resume(Storage(storage, identity | {"landmarks": landmarks}), residuals)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def name(self) -> str:
        return self._name

    @property
    def team(self) -> str:
        return self._team

    @property
    def group(self) -> Group:
        return self._group

    @property
    def keys(self) -> NDArray[np.uint64]:
        """[n] the keys of the robot's own poses, ascending."""
        return self._tracker.trajectory.table["keys"].copy()

    @property
    def stamps(self) -> NDArray[np.float64]:
        """[n] their times as `add_odometry` was given them, or NaN."""
        return self._trail().stamps

    @property
    def poses(self) -> Tensor:
        """[n, size, size] their present estimate, in the team's frame."""
        return torch.tensor(self._tracker.trajectory.table["estimates"])

    @property
    def team_keys(self) -> NDArray[np.uint64]:
        """[N] ascending. With `collect`, its own poses and all of its teammates', as last heard."""
        return self._team_trail().keys

    @property
    def team_stamps(self) -> NDArray[np.float64]:
        """[N] to a microsecond, or NaN."""
        return self._team_trail().stamps

    @property
    def team_poses(self) -> Tensor:
        """[N, size, size] as their owners have them."""
        return torch.from_numpy(self._team_trail().poses)

    @property
    def landmark_keys(self) -> NDArray[np.uint64]:
        """[p] the landmarks of the last solve, those that only teammates have seen included."""
        nodes = self._tracker.belief.nodes
        return nodes.keys[nodes.is_point]

    @property
    def landmarks(self) -> Tensor:
        """[p, space_dim] their positions."""
        nodes = self._tracker.belief.nodes
        return torch.from_numpy(nodes.poses[nodes.is_point, :-1, -1])

    @property
    def newest_key(self) -> int | None:
        """The highest of `keys`, if there is one."""
        keys = self._tracker.trajectory.table["keys"]
        return int(keys[-1]) if len(keys) else None

    @property
    def newest_pose(self) -> Tensor:
        """[size, size] in the team's frame, or the identity before there is a pose."""
        poses = self._tracker.trajectory.table["estimates"]
        return torch.tensor(poses[-1]) if len(poses) else self._group.identity()

    @property
    def covariance(self) -> Tensor:
        """[dof, dof] of the newest pose, for the twist d in X exp(d).

        It is relative to the priors. As far as those leave the frame open, the lowest key is exact.
        """
        tracker = self._tracker
        covariance = newest_covariance(self._geometry, tracker.trajectory, tracker.outcome)
        return torch.from_numpy(covariance)

    @property
    def aligned(self) -> list[str]:
        """The teammates with one possible place, by all that the robot has heard and solved."""
        outcome = self._tracker.outcome
        if outcome is None or (key := self._tracker.trajectory.last_solved) is None:
            return []
        return sorted(map(name_of, aligned_with(self._geometry, outcome, key) - {self._owner}))

    @property
    def last_heard(self) -> dict[str, float]:
        """For each teammate, the `now` of the first update after its latest packet."""
        return {name_of(robot): time for robot, time in self._exchange.last_heard.items()}

    @property
    def rejected(self) -> list[int]:
        """The numbers of its own measurements that it now holds to be outliers."""
        return [int(number) for number in self._tracker.rejected]

    @property
    def noise(self) -> list[dict[str, Any]] | None:
        """As `Solution.noise`, for its own measurements."""
        if not self._tracker.estimates_noise:
            return None
        classes, measurements = self._tracker.trajectory.classes(), self._measurements
        stated, found = (torch.tensor(measurements.table[x]) for x in ("stated", "information"))
        used = ~measurements.table["void"]
        robots = np.full(used.sum(), self._name)
        return deviation_table(
            stated[used], found[used], classes[used], robots, measurements.kinds()
        )

    @property
    def settled(self) -> bool:
        """Whether it is at the optimum of what the robots in contact hold, and they know it."""
        exchange = self._exchange
        idle = self._tracker.is_idle(exchange.has_company)
        return idle and self._refiner.is_done and exchange.level and self._reporter.is_done

    @property
    def rounds(self) -> int:
        """How many of the solver's rounds it has taken with teammates, since it started."""
        return self._refiner.rounds

    @property
    def bytes_sent(self) -> int:
        return self._exchange.bytes_sent

    @property
    def dropped(self) -> dict[str, int]:
        """How many packets were refused, by cause."""
        return self._exchange.dropped_by_cause

    @property
    def warnings(self) -> list[str]:
        """What is wrong at present, and what to do about it."""
        parts = self._measurements, self._records, self._tracker, self._exchange, self._persistence
        return [*warnings_of(*parts)]

    def save(self, folder: str | PathLike[str]) -> None:
        """Write a collector's present map as `Solution.save` does."""
        solution_of(self._geometry, self._team_trail(), self._records, self.settled).save(folder)

    def log_to_rerun(self, recording: Any = None) -> None:
        """Log a collector's present map to a `rerun.RecordingStream`, or else the global one."""
        log_team(self._group, self._team_trail(), recording)

    def receive(self, packet: bytes) -> bool:
        """Take in one packet. False if it was dropped."""
        if not isinstance(packet, bytes | bytearray | memoryview):
            raise InputError(f"a packet is bytes, and not {type(packet).__name__}.")
        return self._exchange.receive(bytes(packet))

    def update(self, now: float) -> list[tuple[str | None, bytes]]:
        """Do a little work, and return packets, each with its receiver. None is all in range.

        `now` is in seconds, on any clock. Call this a few times a second, news or not.
        """
        self._require_open()
        if not isinstance(now, Real) or not math.isfinite(now):
            raise InputError(f"now must be a finite number of seconds, not {now!r}.")
        self._exchange.advance(float(now))
        self._say_whether_collecting()
        self._bindings.work()
        self._tracker.notice(self._exchange.elapsed)
        self._refiner.work()
        exchange = self._exchange
        self._tracker.work(exchange.has_company, exchange.level, self._refiner.pauses_tracking)
        self._reporter.work(self._refiner.is_done)
        self._locate_odometry()
        if self._persistence is not None:
            self._persistence.tend(self._exchange.elapsed, self._tracker.belief)
        return [(None, packet) for _, packet in self._exchange.send()]

    def backup(self, path: str | PathLike[str]) -> None:
        """Copy the storage to one file, which a robot can resume from.

        A file that is already at `path` stays as it is until the whole copy is on disk.
        """
        self._require_open()
        if self._persistence is None:
            raise InputError("the robot has no storage to back up. Make it with storage=FILE.")
        self._persistence.backup(Path(path), self._tracker.belief)

    def close(self) -> None:
        """Release the storage. A robot that is killed instead loses no measurement."""
        if self._persistence is not None and not self._closed:
            self._persistence.close(self._tracker.belief)
        self._closed = True

    def _resume(self, storage: Storage, residuals: Iterable[Residual]) -> None:
        self._persistence = Persistence(storage, self._records, residuals)
        try:
            if (belief := self._persistence.restore(self._restored)) is not None:
                with storage.reading():
                    self._tracker.adopt(belief)
            self._locate_odometry()
        except DeepCordError:
            storage.close()
            raise

    def _say_whether_collecting(self) -> None:
        records = self._records
        label, body = records.change(Record(Topic.COLLECTING))
        if records.collects or label in records.own.newest:
            self._publish([(label, body * records.collects)])

    def _trail(self) -> Trail:
        table = self._tracker.trajectory.table
        readings = map(self._readings.get, table["keys"].tolist())
        stamps = np.array([each and each[1].stamp for each in readings], np.float64)
        return Trail(table["keys"].copy(), stamps, table["estimates"].copy())

    def _team_trail(self) -> Trail:
        if not self._records.collects:
            raise InputError("the robot has only its own poses. Make it with collect=True.")
        return self._collector.team(self._trail())

    def _publish(self, changes: list[Change]) -> bool:
        run = self._records.numbered(changes)
        if run.entries and self._persistence is not None and not self._persistence.save(run):
            return False
        self._exchange.publish(run)
        return True


def _check(team: str, bandwidth: float | None, mtu: int, effort: float, capacity: int) -> None:
    if not isinstance(team, str):
        raise InputError(f"team must be a string, not {team!r}.")
    require_count("mtu", mtu, 1)
    require_count("capacity", capacity, 1)
    bandwidth = math.inf if bandwidth is None else bandwidth
    for name, value in (("bandwidth", bandwidth), ("effort", effort)):
        if not isinstance(value, Real) or not value > 0:
            raise InputError(f"{name} must be a number above 0, not {value!r}.")
