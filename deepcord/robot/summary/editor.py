"""Which records a robot should add to its log: those that are new, and those that have drifted."""

from collections.abc import Iterator

import numpy as np
import torch

from deepcord.costs.kinds import KINDS
from deepcord.robot.arrays import (
    Array,
    Indices,
    Keys,
    Mask,
    find,
    lengths,
    looked_up,
    selected,
    stacked,
)
from deepcord.robot.geometry import Geometry, inverses
from deepcord.robot.own.measurements import Measurements
from deepcord.robot.records.columns import Columns
from deepcord.robot.records.store import Change, RecordStore
from deepcord.robot.records.topics import LARGEST_VALUE, POSE_KIND, POSITION_KIND, Record, Topic
from deepcord.robot.summary.balance import balanced
from deepcord.robot.summary.chains import links_of, loaded
from deepcord.robot.summary.condense import Interior, Springs
from deepcord.robot.summary.relaxation import UnderRelaxation

# In standard deviations for a measurement, and as shares of the tolerance for the rest.
_MEASUREMENT_PRECISION, _PRECISION = 1 / 256, 1 / 4
_STIFFNESS_DRIFT, _FLOOR = 0.3, 1e-2
# In deviations of the noise, on each axis.
_MOST_STRAIN = 3.0


class Editor:
    """Compares what a robot has said with what it would say now.

    Args:
        noise: the measurements' error, in their stated deviations.
        tolerance: by how many times that a factor may be off before it is said again.
    """

    def __init__(
        self,
        geometry: Geometry,
        records: RecordStore,
        relaxation: UnderRelaxation,
        noise: float,
        tolerance: float,
    ) -> None:
        self._relaxation, self._noise = relaxation, noise
        self._geometry, self._records, self._tolerance = geometry, records, noise * tolerance

    def noises(self, interior: Interior) -> Iterator[Change]:
        frames, said = (
            np.unique(interior.segments[interior.follows]),
            self._records.said[Topic.STEP],
        )
        old = looked_up(said.matrices, find(said.firsts, interior.keys[frames]), 0.0)
        for row in frames[_have_drifted(old, interior.noise[frames])]:
            yield self._change(
                Record(Topic.STEP, int(interior.keys[row]), matrix=interior.noise[row])
            )

    def poses(self, interior: Interior, odometry: Array) -> Iterator[Change]:
        said, keys = self._records.said[Topic.POSE], interior.keys[: interior.count]
        places, steps = find(said.seconds, keys), np.arange(len(keys)) - interior.segments
        # After a restart, measurements that came out of order may make other segments.
        listed = looked_up(said.firsts, places, 0) == keys[interior.segments]
        listed &= looked_up(said.numbers, places, -1) == steps
        rows = np.flatnonzero(interior.public & ~listed)
        frames = interior.segments[rows]
        offsets = self._values(self._geometry.between(odometry[frames], odometry[rows]))
        for row, frame, values in zip(rows, frames, offsets, strict=True):
            record = Record(
                Topic.POSE, int(keys[frame]), int(keys[row]), int(steps[row]), values=values
            )
            deviation = float(interior.noise[frame].diagonal().min()) ** 0.5
            if _are_sendable(values):
                yield self._change(record, _MEASUREMENT_PRECISION * deviation / 4 or 1.0)

    def bends(self, interior: Interior) -> Iterator[Change]:
        ends = interior.segment_ends
        frames = interior.keys[interior.segments[ends]]
        new = ~np.isin(frames, self._records.said[Topic.BEND].firsts)
        for key, spread in zip(frames[new].tolist(), interior.bends(ends[new]), strict=True):
            if np.isfinite(spread).all():
                yield self._change(Record(Topic.BEND, key, matrix=spread))

    def springs(self, interior: Interior) -> Iterator[Change]:
        """The other springs, and the loads of the links that a reader makes of the public poses."""
        geometry, said = self._geometry, self._records.said
        slack, fresh, old = links_of(geometry, said), interior.springs(), said[Topic.SPRING]
        unmatched = {pair: place for place, pair in enumerate(_pairs(old))}
        places = np.array([unmatched.pop(pair, -1) for pair in _pairs(fresh)], dtype=np.int64)
        for pair in unmatched:
            yield self._withdrawal(Record(Topic.SPRING, *pair))
        places[looked_up(old.kinds, places, -1) != fresh.kinds] = -1
        rests = looked_up(old.measurements, places, fresh.rests)
        information = looked_up(old.matrices, places, 0.0)
        stiffness = (
            geometry.terms_at(fresh.rests, fresh.kinds, *spring).stiffness
            for spring in ((rests, information), (fresh.rests, fresh.information))
        )
        renewed = _have_drifted(*stiffness) | (places < 0)
        rests[renewed], information[renewed] = fresh.rests[renewed], fresh.information[renewed]
        links, kinds = loaded(geometry, slack, said), np.full(len(slack.firsts), POSE_KIND)
        chain = Springs(links.firsts, links.seconds, kinds, links.measurements, links.information)
        springs = stacked(fresh._replace(rests=rests, information=information), chain)
        if len(springs.kinds):
            rests = balanced(geometry, interior, springs, self._tolerance / 2)
            ends = (interior.poses[find(interior.keys, keys)] for keys in chain[:2])
            estimate = np.concatenate([fresh.rests, geometry.between(*ends)])
            rests = self._bounded(springs._replace(rests=estimate), rests)
            yield from self._moved(springs, rests, renewed, slack.measurements)

    def shared(self, measurements: Measurements, count: int, rejected: Indices) -> Iterator[Change]:
        """For the first `count` measurements."""
        table, said = measurements.table, self._records.said
        numbers = np.flatnonzero(table["shared"][:count])
        rejected, before = np.intersect1d(rejected, numbers), said[Topic.REJECTED].numbers
        for number in np.setdiff1d(rejected, before).tolist():
            yield self._change(Record(Topic.REJECTED, number=number))
        for number in np.setdiff1d(before, rejected).tolist():
            yield self._withdrawal(Record(Topic.REJECTED, number=number))
        for number in np.setdiff1d(numbers, said[Topic.SHARED].numbers).tolist():
            first, second, kind = (int(table[c][number]) for c in ("firsts", "seconds", "kinds"))
            (values,) = self._values(table["measurements"][number][None], kind)
            matrix = table["information"][number]
            record = Record(Topic.SHARED, first, second, number, kind, values, matrix)
            yield self._change(record, _MEASUREMENT_PRECISION * _least_deviation(matrix))

    def wanted(self, keys: Keys) -> Iterator[Change]:
        for key in np.setdiff1d(keys, self._records.said[Topic.WANTED].seconds).tolist():
            yield self._change(Record(Topic.WANTED, second=key))

    def _bounded(self, estimate: Springs, rests: Array) -> Array:
        """The rests, no further from the factors' poses in the `estimate` than noise could explain.

        A summary's stiffness is only about right. Where it is far off, as with very uneven
        covariances, robots that answer each other's pull in full would raise it for ever.
        """
        geometry, strains = self._geometry, self._geometry.difference(estimate.rests, rests)
        limit = _MOST_STRAIN * self._noise * geometry.dof**0.5
        shares = limit / lengths(self._residuals(strains, estimate.kinds), estimate.information)
        bounded = geometry.retract(estimate.rests, strains * shares.clip(max=1)[:, None])
        return np.where(shares[:, None, None] < 1, bounded, rests)

    def _residuals(self, twists: Array, kinds: Indices) -> Array:
        """In the order of each kind's information."""
        points = (kinds == POSITION_KIND)[:, None]
        return np.where(points, twists[:, self._geometry.shifts_first], twists)

    def _moved(
        self, springs: Springs, rests: Array, renewed: Mask, unloaded: Array
    ) -> Iterator[Change]:
        """`renewed` covers the first of the springs, and `unloaded` the others, which are links."""
        geometry, count = self._geometry, len(renewed)
        moves = geometry.difference(springs.rests, rests)
        errors = self._residuals(moves, springs.kinds)
        drifted = ~(lengths(errors, springs.information) <= self._tolerance)
        new = np.pad(renewed, (0, len(drifted) - count))
        stale, rows = drifted | new, np.flatnonzero(drifted & ~new)
        moving = selected(springs, rows)
        gains = self._relaxation.gains([*_pairs(moving)], errors[rows], moving.information)
        rests[rows] = geometry.retract(springs.rests[rows], gains[:, None] * moves[rows])
        rests[count:] = geometry.between(unloaded, rests[count:])
        for row in np.flatnonzero(stale):
            ends = int(springs.firsts[row]), int(springs.seconds[row])
            kind, matrix = int(springs.kinds[row]), springs.information[row]
            (values,) = self._values(rests[row][None], kind)
            topic = Topic.SPRING if row < count else Topic.LOAD
            if _are_sendable(values):
                record = Record(topic, *ends, kind=kind, values=values, matrix=matrix)
                yield self._change(record, _PRECISION * self._tolerance * _least_deviation(matrix))

    def _values(self, elements: Array, kind: int = POSE_KIND) -> list[list[float]]:
        return KINDS[kind].values(self._geometry.group, torch.from_numpy(elements)).tolist()

    def _change(self, record: Record, precision: float = 1.0) -> Change:
        codec, owner = self._records.codec, self._records.owner
        return codec.label(owner, record), codec.body(owner, record, precision)

    def _withdrawal(self, record: Record) -> Change:
        return self._records.codec.label(self._records.owner, record), b""


def _pairs(factors: Columns | Springs) -> Iterator[tuple[int, int]]:
    return zip(factors.firsts.tolist(), factors.seconds.tolist(), strict=True)


def _are_sendable(values: list[float]) -> bool:
    return all(abs(value) < LARGEST_VALUE for value in values)


def _least_deviation(information: Array) -> float:
    """Halved, since a quaternion moves by half the angle."""
    return float(information.diagonal().max(initial=1e-30)) ** -0.5 / 2


def _compliance(stiffness: Array) -> Array:
    """An inverse that does not make much of the directions in which a spring is slack."""
    diagonals = stiffness.diagonal(axis1=1, axis2=2)
    floors = np.where(diagonals > 0, _FLOOR * diagonals, 1.0)
    return inverses(stiffness + floors[..., None] * np.eye(stiffness.shape[-1]))[0]


def _have_drifted(old: Array, new: Array) -> Mask:
    """By the root mean square, over the directions, of the change as a share of the sum."""
    change = _compliance(old + new) @ (new - old)
    shares = (old + new) @ _compliance(old + new)
    ranks = np.einsum("mii->m", shares).clip(min=1)
    return ~(np.einsum("mij,mji->m", change, change) <= _STIFFNESS_DRIFT**2 * ranks)
