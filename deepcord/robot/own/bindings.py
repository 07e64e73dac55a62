"""Ties each closure to the stretch of a teammate's path that it was made against.

A key names a pose only within one life: a robot that has lost its storage may count from 0 again.
So each robot publishes running fingerprints of its odometry, and the maker of a closure publishes
the one that it held. The closure counts only while the teammate's log has that fingerprint.
"""

import zlib
from collections.abc import Iterator

import numpy as np

from deepcord.io.intake import Role
from deepcord.robot.arrays import Table, find, looked_up
from deepcord.robot.keys import WORLD, ids_of, owner_of, owners_of
from deepcord.robot.own.measurements import Measurements
from deepcord.robot.own.trajectory import SEGMENT
from deepcord.robot.records.store import Change, Publish, RecordStore
from deepcord.robot.records.topics import POSE_KIND, SECOND_END, Record, Topic

# Three bytes in a record.
_FINGERPRINT_BITS = 21
_ALL_KEYS = np.array([0, 2**64 - 1], np.uint64)


class Bindings:
    """Writes the robot's fingerprints and bindings, in company or not, so that storage has them."""

    def __init__(self, measurements: Measurements, records: RecordStore, publish: Publish) -> None:
        self._measurements, self._records, self._publish = measurements, records, publish
        self._closures = Table(ids=np.uint64, keys=np.uint64)
        self._read = self._steps = self._newest = self._checksum = 0
        self._unsaid: list[Change] = []
        self._reviewed = 0, b""

    def work(self) -> None:
        self._catch_up()
        state = len(self._closures), self._records.digest
        due = [*self._due()] if state != self._reviewed and len(self._closures) else []
        if not (self._unsaid or due) or self._publish(self._unsaid + due):
            self._unsaid, self._reviewed = [], state

    def _catch_up(self) -> None:
        """Fingerprints depend on the measurements alone, so the same ones give the same again."""
        table, owner = self._measurements.table, self._records.owner
        rows = table.since(self._read, "firsts", "seconds", "kinds", "shared", "roles")
        for number, *ends, kind, shared, role in rows:
            ends.sort()
            foreign = [key for key in ends if key != WORLD and owner_of(key) != owner]
            for end, key in enumerate(foreign):
                if shared or not self._measurements.is_landmark(key):
                    self._closures.append(
                        ids=ids_of(owner, np.array(number + end * SECOND_END)), keys=key
                    )
            is_step = (
                kind == POSE_KIND and not foreign and ends[0] != WORLD and role != Role.CLOSURE
            )
            if is_step and ends[1] > self._newest:
                step = table["measurements"][number].astype("<f8").tobytes()
                self._extend(ends[0], ends[1], step)
        self._read = len(table)

    def _extend(self, earlier: int, later: int, step: bytes) -> None:
        self._checksum = zlib.crc32(earlier.to_bytes(8) + later.to_bytes(8) + step, self._checksum)
        self._steps, self._newest = self._steps + 1, later
        if self._steps == 1 or self._steps % SEGMENT == 0:
            # The first stands at the first pose, so that every pose has one at or before it.
            key = earlier if self._steps == 1 else later
            number = self._checksum % 2**_FINGERPRINT_BITS
            record = Record(Topic.FINGERPRINT, second=key, number=number)
            self._unsaid.append(self._records.change(record))

    def _due(self) -> Iterator[Change]:
        """A closure takes the first fingerprint at or after its pose, and until then the last."""
        records, ids, keys = self._records, self._closures["ids"], self._closures["keys"]
        held, said = records.heard[Topic.FINGERPRINT], records.said[Topic.BINDING]
        order = np.argsort(held.seconds)
        # With a key of no robot at either end, every pose has one on each side.
        stops = np.concatenate([_ALL_KEYS[:1], held.seconds[order], _ALL_KEYS[1:]])
        numbers, owners = np.concatenate([[0], held.numbers[order], [0]]), owners_of(keys)
        before = np.searchsorted(stops, keys, side="right") - 1
        chosen = before + ((stops[before] < keys) & (owners_of(stops[before + 1]) == owners))
        bound = looked_up(said.seconds, find(said.firsts, ids), WORLD)
        provisional = (bound < keys) & (bound != stops[chosen])
        provisional &= owners_of(stops[before]) == owners
        if not provisional.any():
            return
        # A life whose keys begin after that fingerprint has not used any of the old ones again.
        gapless = [robot for robot, log in records.logs.items() if log.highest == log.complete]
        renumbered = owners_of(stops[np.searchsorted(stops, bound, side="right") - 1]) != owners
        free = ~np.isin(ids & ~np.uint64(SECOND_END), records.stranded) | (
            renumbered & np.isin(owners, gapless)
        )
        for row in np.flatnonzero(provisional & free):
            key, number = int(stops[chosen[row]]), int(numbers[chosen[row]])
            yield records.change(Record(Topic.BINDING, int(ids[row]), key, number))
