"""Keeps a robot's trail up to date, on a budget, while a collector is within reach."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from deepcord.network.wire import PacketError
from deepcord.robot.arrays import Array, selected
from deepcord.robot.collecting.stretches import (
    MOST_POSES,
    POSITION_STEP,
    Part,
    StretchCodec,
    Trail,
    label_of,
)
from deepcord.robot.geometry import Geometry
from deepcord.robot.records.exchange import Exchange
from deepcord.robot.records.packets import RUN_BYTES, entry_size, trail_of
from deepcord.robot.records.store import Change, RecordStore
from deepcord.robot.records.topics import Topic
from deepcord.robot.refining.snapshot import routes_of
from deepcord.robot.tracking.tracker import Tracker

# Each pose earns this share of its bytes in float32. The last correction comes on top.
_SHARE = 0.85
# The heads of the packets that carry a run, and its receipt.
_BYTES_A_RUN = 50
# In metres. A pose is corrected once it is so far off: while the team drives, and at rest.
_ROUGH, _EXACT = 0.05, 3 * POSITION_STEP
# An error in a pose's other entries counts as one of so many metres.
_LEVER = 4.0
# In seconds: between corrections while driving, and of rest before one that overdraws again.
_INTERVAL, _LONG_REST = 5.0, 30.0
# Of a stretch's record: the most bytes of a number, and of all else.
_NUMBER_BYTES, _SPARE_BYTES = 8, 48


@dataclass(eq=False)
class _Stretch:
    """`poses` are as the collector has them."""

    rows: slice
    keys: bytes
    bodies: dict[Part, bytes]
    poses: Array


class Reporter:
    """A robot that nobody collects writes nothing.

    Args:
        trail: gives the robot's own poses as they are now.
    """

    def __init__(
        self,
        geometry: Geometry,
        records: RecordStore,
        exchange: Exchange,
        tracker: Tracker,
        trail: Callable[[], Trail],
    ) -> None:
        self._geometry, self._records, self._exchange = geometry, records, exchange
        self._tracker, self._trail, self._codec = tracker, trail, StretchCodec(geometry)
        (self._port,), width = exchange.ports.values(), geometry.group.packed_size
        room = self._port.room - RUN_BYTES - _SPARE_BYTES
        self._length = min(max(room // (_NUMBER_BYTES * width), 1), MOST_POSES)
        self._earning = _SHARE * np.float32().itemsize * width
        self._stretches: list[_Stretch] = []
        self._life, self._credit, self._corrected, self._resting = 0, 0.0, -math.inf, 0.0
        self._routed, self._routes = b"", dict[int, int]()
        self._reviewed: object = None
        self._exact: object = None

    @property
    def is_done(self) -> bool:
        """Whether the next robots on the ways to collectors have all that it knows."""
        port = self._port
        return not port.bearers or (self._exact == self._state and not port.owes_trails)

    def work(self, optimal: bool) -> None:
        """`optimal` says that the estimate will not change without new measurements."""
        now, port, standing = self._exchange.elapsed, self._port, self._tracker.is_standing
        port.bearers = self._bearers()
        self._resting = self._resting if optimal and standing else now
        if not port.bearers or self._exact == self._state:
            return
        # A rough correction may overdraw by a stretch, which must not hold the exact one up.
        solvent = self._credit > -_BYTES_A_RUN - self._earning * self._length
        affordable = solvent or now - self._resting >= _LONG_REST
        exact = optimal and standing and affordable
        due = now - self._corrected >= _INTERVAL and self._credit > 0
        if self._reviewed == (reviewed := (self._state, standing, exact, due)):
            return
        trail, self._reviewed = self._trail(), reviewed
        changes = [*self._withdrawn(trail), *self._extended(trail, whole=standing)]
        if exact or due:
            self._corrected = now
            changes += self._corrections(trail, exact)
        self._exact = self._state if exact else None
        run = self._records.numbered(dict(changes).items(), trail_of(self._records.owner))
        sizes = [entry_size(entry, entry.serial - 1) for entry in run.entries]
        self._credit -= sum(sizes) + _BYTES_A_RUN * bool(sizes)
        self._exchange.publish(run)

    @property
    def _state(self) -> object:
        return self._records.own.life, self._tracker.solves, self._tracker.revision

    def _bearers(self) -> set[int]:
        """The neighbours that are collectors, or the first on the way to one."""
        records = self._records
        if self._routed != records.digest:
            collectors = records.heard[Topic.COLLECTING].authors.tolist()
            routes = routes_of(records) if collectors else {}
            self._routed, self._routes = records.digest, {x: routes.get(x, x) for x in collectors}
        present = self._port.present
        return {far if far in present else near for far, near in self._routes.items()} & present

    def _withdrawn(self, trail: Trail) -> Iterator[Change]:
        """A new life has a new log. And a pose that comes late shifts all stretches after it."""
        if self._life != self._records.own.life:
            self._life, self._stretches, self._credit = self._records.own.life, [], 0.0
        stale = (x.keys != trail.keys[x.rows].tobytes() for x in self._stretches)
        kept = next((place for place, each in enumerate(stale) if each), len(self._stretches))
        self._stretches, dropped = self._stretches[:kept], self._stretches[kept:]
        for stretch in dropped:
            first = int(np.frombuffer(stretch.keys, np.uint64)[0])
            yield from ((label_of(part, first), b"") for part in Part)

    def _extended(self, trail: Trail, whole: bool) -> Iterator[Change]:
        """A short stretch is dear, so the newest poses wait for a full one, or for the `whole`."""
        begin, count = self._stretches[-1].rows.stop if self._stretches else 0, len(trail.keys)
        for start in range(begin, count - (self._length - 1) * (not whole), self._length):
            rows = slice(start, min(start + self._length, count))
            part = selected(trail, rows)
            stretch = _Stretch(rows, part.keys.tobytes(), {}, part.poses)
            self._stretches.append(stretch)
            self._credit += self._earning * len(part.keys)
            bodies = {Part.KEYS: self._codec.keys(part), Part.SHAPE: self._codec.shape(part.poses)}
            yield from self._said(stretch, part, bodies)

    def _corrections(self, trail: Trail, exact: bool) -> Iterator[Change]:
        """The worst stretches first, as far as the credit goes. `exact` ones go beyond it."""
        tolerance, credit = (_EXACT, math.inf) if exact else (_ROUGH, self._credit)
        errors = [_error(each.poses, trail.poses[each.rows]) for each in self._stretches]
        for place in np.argsort(errors)[::-1].tolist():
            if not (errors[place] > tolerance and credit > 0):
                return
            part = selected(trail, (stretch := self._stretches[place]).rows)
            changes = [*self._said(stretch, part, {})]
            if _error(stretch.poses, part.poses) > max(tolerance, errors[place] / 2 * (not exact)):
                changes += self._said(stretch, part, {Part.SHAPE: self._codec.shape(part.poses)})
            credit -= sum(len(label) + len(body) for label, body in dict(changes).items())
            yield from changes

    def _said(self, stretch: _Stretch, part: Trail, bodies: dict[Part, bytes]) -> Iterator[Change]:
        """These records, and the stretch's place."""
        bodies, first = {**bodies, Part.PLACE: self._codec.place(part.poses)}, int(part.keys[0])
        stretch.bodies |= bodies
        with suppress(PacketError):
            written = label_of(Part.KEYS, first), *(stretch.bodies[each] for each in Part)
            stretch.poses = self._codec.read(self._records.owner, *written).poses
        return ((label_of(each, first), body) for each, body in bodies.items())


def _error(said: Array, poses: Array) -> float:
    errors = np.abs(said - poses)
    return float(max(errors[..., -1].max(), _LEVER * errors[..., :-1].max()))
