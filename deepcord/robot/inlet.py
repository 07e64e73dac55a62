"""The side of a robot that faces its front end."""

import threading
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from deepcord.errors import DeepCordError, InputError
from deepcord.groups import Group
from deepcord.interop.gtsam_in import measurements_of
from deepcord.io.intake import Intake, Measurement, Role, checked_key, checked_number
from deepcord.io.keys import owner_named
from deepcord.io.odometer import Odometer, Reading, Spacing
from deepcord.io.repeats import Repeats
from deepcord.robot.geometry import Geometry
from deepcord.robot.keys import WORLD, owner_of
from deepcord.robot.locking import unlocked
from deepcord.robot.own.measurements import Measurements
from deepcord.robot.own.odometry_frame import odometry_to_team
from deepcord.robot.storage.persistence import RESTARTED, RETRACTED, Persistence
from deepcord.robot.tracking.tracker import Tracker


class Inlet(Intake):
    """Numbers, stores and retracts one robot's measurements, and follows its odometry frame."""

    _tracker: Tracker

    def __init__(self, name: str, group: Group | str, spacing: Spacing, landmarks: str) -> None:
        super().__init__(group, spacing)
        self.lock, self._closed = threading.RLock(), False
        self._name, self._owner, self._geometry = name, owner_named(name), Geometry(self._group)
        self._measurements = Measurements(self._owner, self._geometry, landmarks)
        self._persistence: Persistence | None = None
        # The newest key of the last odometry frame, and the measurement that is marked as its end.
        self._ended, self._ending = WORLD, list[int]()
        self._transform = self._geometry.identity(1)[0]

    @property
    def measurement_count(self) -> int:
        """How many it has taken, also before a restart. They are numbered from 0 in that order."""
        return len(self._measurements)

    @property
    @unlocked
    def odometry_to_team(self) -> Tensor:
        """[size, size] from the present odometry frame to the team's.

        It never waits for another thread's call, and is then as it was before that.
        """
        if self.lock.acquire(blocking=False):
            try:
                self._locate_odometry()
            finally:
                self.lock.release()
        return torch.tensor(self._transform)

    @property
    def last_odometry(self) -> Reading | None:
        """The key, pose and stamp of the newest keyframe, unless its odometry frame has ended."""
        odometer = self._odometers.get(self._owner)
        return None if odometer is None else odometer.keyframe

    def add_gtsam(self, factors: Any, values: Any = None, remove: Iterable[int] = ()) -> list[int]:
        """New factors as iSAM2's `update` takes them, and numbers to `retract`. Returns theirs.

        Poses start from their odometry, so only a `NonlinearEquality` needs `values`.
        """
        remove = [checked_number(each, len(self._measurements)) for each in remove]
        numbers = self._take_all(measurements_of(self._group, factors, values))
        self.retract(*remove)
        return numbers

    def retract(self, *numbers: int) -> None:
        """Take these measurements back for good, with any copies that teammates have reported."""
        self._require_open()
        void = self._measurements.table["void"]
        fresh = {x for x in (checked_number(each, len(void)) for each in numbers) if not void[x]}
        if self._persistence is not None and fresh:
            self._persistence.mark(fresh, RETRACTED)
        for number in fresh:
            self._measurements.retract(number)
            self._tracker.retracted()

    def restart_odometry(self, key: int | None = None) -> None:
        """The next pose is in a new odometry frame, as after a reboot. Only closures place it."""
        self._require_open()
        if key is not None and owner_of(checked_key(key)) != self._owner:
            raise InputError(f"robot {self._name} can restart only its own odometry.")
        self._ending = [*range(len(self._measurements))[-1:]]
        if self._persistence is not None:
            self._persistence.mark(self._ending, RESTARTED)
        self._end_odometry()

    def _restored(self, measurement: Measurement, marks: Mapping[str, Any]) -> None:
        number = len(self._measurements)
        self._measurements.add(self._measurements.checked(measurement))
        self._note_reading(number, measurement)
        if marks.get(RETRACTED):
            self._measurements.retract(number)
        if marks.get(RESTARTED):
            self._ending = [number]
            self._end_odometry()

    def _take(self, measurement: Measurement) -> int:
        return self._take_all([measurement])[0]

    def _take_all(self, given: list[Measurement]) -> list[int]:
        """All or none."""
        self._require_open()
        measurements, numbers = self._measurements, []
        batch, fresh = Repeats(self._group), dict[int, Measurement]()
        for each in given:
            if WORLD in (each.first, each.second):
                raise InputError("key 0 is not a symbol. Make it with deepcord.symbol.")
            each = measurements.checked(
                each._replace(first=WORLD) if each.first == each.second else each
            )
            if (number := measurements.earlier(each)) is None:
                number = [*batch.of(*each.content), len(measurements) + len(fresh)][0]
                batch.add(*each.content, number)
                fresh.setdefault(number, each)
            numbers.append(number)
        if self._persistence is not None and fresh:
            self._persistence.keep(fresh)
        for each in fresh.values():
            measurements.add(each)
        return numbers

    def _note_reading(self, number: int, measurement: Measurement) -> None:
        super()._note_reading(number, measurement)
        if measurement.role is Role.ORIGIN:
            self._locate_odometry()

    def _again(self, reading: Reading) -> int:
        """A front end that sends all again repeats its restarts too, which must end no frame."""
        number = super()._again(reading)
        if self._measurements.table["roles"][number] == Role.ORIGIN and not self._odometers:
            if self._persistence is not None:
                self._persistence.mark(self._ending, RESTARTED, False)
            newest = self._readings[self._last_keys[self._owner]][1]
            self._odometers[self._owner] = Odometer.at(newest, self._group.dof)
        return number

    def _end_odometry(self) -> None:
        super().restart_odometry()
        self._ended = int(self._tracker.trajectory.table["keys"].max(initial=WORLD))
        self._locate_odometry()

    def _locate_odometry(self) -> None:
        parts = self._geometry, self._tracker.trajectory, self.last_odometry, self._ended
        self._transform = odometry_to_team(*parts)

    def _is_landmark(self, key: int) -> bool:
        return self._measurements.is_landmark(key)

    def _require_open(self) -> None:
        if self._closed:
            raise DeepCordError(f"robot {self._name} is closed. Make a new one.")
