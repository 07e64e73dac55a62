"""One robot that solves while it drives: measurements and packets in, estimates and packets out."""

import math
import threading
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
from deepcord.costs.kinds import Kind
from deepcord.errors import DeepCordError, InputError, check_choice, require_count
from deepcord.groups import Group
from deepcord.io.intake import Ends, Information, Intake
from deepcord.io.keys import name_of
from deepcord.network.wire.header import HEAD_BYTES
from deepcord.noise.classes import deviation_table
from deepcord.policy import Policy
from deepcord.robot.arrays import Array
from deepcord.robot.geometry import Geometry
from deepcord.robot.keys import WORLD, owner_named
from deepcord.robot.locking import synchronized
from deepcord.robot.own.bindings import Bindings
from deepcord.robot.own.measurements import Measurement, Measurements
from deepcord.robot.records import packets
from deepcord.robot.records.exchange import Exchange
from deepcord.robot.records.store import Change, RecordStore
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
class Robot(Intake):
    """Knows only its own measurements, and what it hears. Any thread may call it.

        robot = deepcord.Robot("a", team="survey-7", group="SE3")
        robot.add_between(key_from, key_to, measurement, covariance)
        robot.receive(packet)
        for receiver, packet in robot.update(now):
            radio.send(receiver, packet)
        robot.keys, robot.poses

    The `add_` methods are those of `GraphBuilder`. One that raises an error has changed nothing.
    Packets may be lost, repeated, reordered or damaged on the way.

    Args:
        name: the letter of its keys, which are GTSAM symbols, with their label if they have one.
        team: robots ignore those of other teams.
        robust: find the false measurements, and leave them out. False trusts everything.
        noise: "stated" trusts the covariances. "estimate" takes them as a first guess, and finds
            the deviations from the residuals. That is the default once a measurement has none.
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
        super().__init__(group)
        self.lock = threading.RLock()
        self._name, self._owner = name, owner_named(name)
        self._geometry = geometry = Geometry(self._group)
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
        self._measurements = Measurements(self._owner, geometry, landmarks)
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
        warm_up(self._group, partial(Robot, group=self._group, effort=1.0))
        self._closed = False
        self._persistence: Persistence | None = None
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
    def poses(self) -> Tensor:
        """[n, size, size] their present estimate, in the team's frame."""
        return torch.tensor(self._tracker.trajectory.table["estimates"])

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
        return self._newest("estimates")

    @property
    def odometry_to_team(self) -> Tensor:
        """[size, size] T, for which T @ (the newest pose by odometry alone) is `newest_pose`.

        Odometry counts from the identity at the robot's first pose.
        """
        return self._newest("estimates") @ self._group.inverse(self._newest("odometry"))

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
    def measurement_count(self) -> int:
        """How many it has taken, also before a restart. They are numbered from 0 in that order."""
        return len(self._measurements)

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
        robots = np.full(len(classes), self._name)
        return deviation_table(stated, found, classes, robots, measurements.kinds())

    @property
    def settled(self) -> bool:
        """Whether it is at the optimum of what the robots in contact hold, and they know it."""
        exchange = self._exchange
        idle = self._tracker.is_idle(exchange.has_company)
        return idle and self._refiner.is_done and exchange.level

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
        self._bindings.work()
        self._tracker.notice(self._exchange.elapsed)
        self._refiner.work()
        exchange = self._exchange
        self._tracker.work(exchange.has_company, exchange.level, self._refiner.pauses_tracking)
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
            if (belief := self._persistence.restore(self._measurements)) is not None:
                with storage.reading():
                    self._tracker.adopt(belief)
        except DeepCordError:
            storage.close()
            raise

    def _take(self, kind: Kind, ends: Ends, measured: Array, information: Information) -> None:
        self._require_open()
        if WORLD in ends:
            raise InputError("key 0 is not a symbol. Make it with deepcord.symbol.")
        first = WORLD if ends[0] == ends[1] else ends[0]
        measurement = Measurement(kind, first, ends[1], measured, *information)
        measurement = self._measurements.checked(measurement)
        if self._persistence is not None:
            self._persistence.keep(len(self._measurements), measurement)
        self._measurements.add(measurement)

    def _is_landmark(self, key: int) -> bool:
        return self._measurements.is_landmark(key)

    def _publish(self, changes: list[Change]) -> bool:
        run = self._records.numbered(changes)
        if run.entries and self._persistence is not None and not self._persistence.save(run):
            return False
        self._exchange.publish(run)
        return True

    def _newest(self, column: str) -> Tensor:
        poses = self._tracker.trajectory.table[column]
        return torch.tensor(poses[-1]) if len(poses) else self._group.identity()

    def _require_open(self) -> None:
        if self._closed:
            raise DeepCordError(f"robot {self._name} is closed. Make a new one.")


def _check(team: str, bandwidth: float | None, mtu: int, effort: float, capacity: int) -> None:
    if not isinstance(team, str):
        raise InputError(f"team must be a string, not {team!r}.")
    require_count("mtu", mtu, 1)
    require_count("capacity", capacity, 1)
    bandwidth = math.inf if bandwidth is None else bandwidth
    for name, value in (("bandwidth", bandwidth), ("effort", effort)):
        if not isinstance(value, Real) or not value > 0:
            raise InputError(f"{name} must be a number above 0, not {value!r}.")
