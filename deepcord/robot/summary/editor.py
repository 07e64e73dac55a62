"""Which records a robot should add to its log: those that are new, and those that have drifted."""

from collections.abc import Callable, Iterator
from functools import partial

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
from deepcord.robot.records.topics import (
    LARGEST_VALUE,
    MEASUREMENT_PRECISION,
    POSE_KIND,
    POSITION_KIND,
    Record,
    Topic,
    least_deviation,
    measurement_precision,
)
from deepcord.robot.summary.balance import balanced
from deepcord.robot.summary.chains import links_of, with_offsets
from deepcord.robot.summary.condense import CondensedFactors, Interior
from deepcord.robot.summary.relaxation import UnderRelaxation

# As a share of the tolerance.
_PRECISION = 1 / 4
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
            yield self._records.change(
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
        relative = self._geometry.between(odometry[frames], odometry[rows])
        offsets = self._values(relative, np.full(len(rows), POSE_KIND))
        for row, frame, values in zip(rows, frames, offsets, strict=True):
            record = Record(
                Topic.POSE, int(keys[frame]), int(keys[row]), int(steps[row]), values=values
            )
            deviation = float(interior.noise[frame].diagonal().min()) ** 0.5
            if _are_sendable(values):
                yield self._records.change(record, MEASUREMENT_PRECISION * deviation / 4 or 1.0)

    def deviations(self, interior: Interior) -> Iterator[Change]:
        ends = interior.segment_ends
        frames = interior.keys[interior.segments[ends]]
        new = ~np.isin(frames, self._records.said[Topic.DEVIATION].firsts)
        for key, spread in zip(frames[new].tolist(), interior.deviations(ends[new]), strict=True):
            if np.isfinite(spread).all():
                yield self._records.change(Record(Topic.DEVIATION, key, matrix=spread))

    def condensed(self, interior: Interior) -> Iterator[Change]:
        """The condensed factors, and the offsets of the links between successive public poses."""
        geometry, said = self._geometry, self._records.said
        slack, fresh, old = links_of(geometry, said), interior.condensed(), said[Topic.CONDENSED]
        unmatched = {pair: place for place, pair in enumerate(_pairs(old))}
        places = np.array([unmatched.pop(pair, -1) for pair in _pairs(fresh)], dtype=np.int64)
        for pair in unmatched:
            yield self._records.withdrawal(Record(Topic.CONDENSED, *pair))
        places[looked_up(old.kinds, places, -1) != fresh.kinds] = -1
        means = looked_up(old.measurements, places, fresh.means)
        information = looked_up(old.matrices, places, 0.0)
        stiffness = (
            geometry.terms_at(fresh.means, fresh.kinds, *factor).stiffness
            for factor in ((means, information), (fresh.means, fresh.information))
        )
        renewed = _have_drifted(*stiffness) | (places < 0)
        means[renewed], information[renewed] = fresh.means[renewed], fresh.information[renewed]
        links, kinds = with_offsets(geometry, slack, said), np.full(len(slack.firsts), POSE_KIND)
        chain = CondensedFactors(
            links.firsts, links.seconds, kinds, links.measurements, links.information
        )
        condensed = stacked(fresh._replace(means=means, information=information), chain)
        if len(condensed.kinds):
            means = balanced(geometry, interior, condensed, self._tolerance / 2)
            ends = (interior.poses[find(interior.keys, keys)] for keys in chain[:2])
            estimate = np.concatenate([fresh.means, geometry.between(*ends)])
            bounded = partial(self._bounded, condensed._replace(means=estimate))
            yield from self._moved(condensed, bounded(means), bounded, renewed, slack.measurements)

    def shared(self, measurements: Measurements, count: int, rejected: Indices) -> Iterator[Change]:
        """For the first `count` measurements."""
        table, said = measurements.table, self._records.said
        numbers = np.flatnonzero(table["shared"][:count])
        rejected, before = np.intersect1d(rejected, numbers), said[Topic.REJECTED].numbers
        for number in np.setdiff1d(rejected, before).tolist():
            yield self._records.change(Record(Topic.REJECTED, number=number))
        for number in np.setdiff1d(before, rejected).tolist():
            yield self._records.withdrawal(Record(Topic.REJECTED, number=number))
        for number in numbers[table["void"][numbers]].tolist():
            yield self._records.change(Record(Topic.RETRACTED, number=number))
        old = said[Topic.SHARED]
        matrices = looked_up(
            old.matrices, find(old.numbers.astype(np.uint64), numbers.astype(np.uint64)), 0.0
        )
        new = table["information"][numbers]
        # An estimate of the noise changes what was said.
        changed = (new != table["stated"][numbers]).any((1, 2))
        changed[changed] = _have_drifted(matrices[changed], new[changed])
        numbers = numbers[changed | ~np.isin(numbers, old.numbers)]
        measured = self._values(table["measurements"][numbers], table["kinds"][numbers])
        for number, values in zip(numbers.tolist(), measured, strict=True):
            first, second, kind = (int(table[c][number]) for c in ("firsts", "seconds", "kinds"))
            matrix = table["information"][number]
            record = Record(Topic.SHARED, first, second, number, kind, values, matrix)
            yield self._records.change(record, measurement_precision(matrix))

    def wanted(self, keys: Keys) -> Iterator[Change]:
        for key in np.setdiff1d(keys, self._records.said[Topic.WANTED].seconds).tolist():
            yield self._records.change(Record(Topic.WANTED, second=key))

    def _bounded(self, estimate: CondensedFactors, means: Array) -> Array:
        """The means, no further from the factors' poses in the `estimate` than noise could explain.

        A summary's stiffness is only about right. Where it is far off, as with very uneven
        covariances, robots that answer each other's pull in full would raise it for ever.
        """
        geometry, strains = self._geometry, self._geometry.difference(estimate.means, means)
        limit = _MOST_STRAIN * self._noise * geometry.dof**0.5
        shares = limit / lengths(self._residuals(strains, estimate.kinds), estimate.information)
        bounded = geometry.retract(estimate.means, strains * shares.clip(max=1)[:, None])
        return np.where(shares[:, None, None] < 1, bounded, means)

    def _residuals(self, twists: Array, kinds: Indices) -> Array:
        """In the order of each kind's information."""
        points = (kinds == POSITION_KIND)[:, None]
        return np.where(points, twists[:, self._geometry.shifts_first], twists)

    def _moved(
        self,
        condensed: CondensedFactors,
        means: Array,
        bounded: Callable[[Array], Array],
        renewed: Mask,
        plain_links: Array,
    ) -> Iterator[Change]:
        """A record for each factor whose mean has drifted, or whose information is new.

        Args:
            condensed: as last published: first k condensed factors, and then c chain links.
            means: [k + c, size, size] where each should be now.
            bounded: keeps means near the estimate, which under-relaxation must not lag far behind.
            renewed: [k] the condensed factors that have new information.
            plain_links: [c, size, size] the links' relative poses without their offsets.
        """
        geometry, count = self._geometry, len(renewed)
        moves = geometry.difference(condensed.means, means)
        errors = self._residuals(moves, condensed.kinds)
        drifted = ~(lengths(errors, condensed.information) <= self._tolerance)
        new = np.pad(renewed, (0, len(drifted) - count))
        stale, rows = drifted | new, np.flatnonzero(drifted & ~new)
        moving = selected(condensed, rows)
        gains = self._relaxation.gains([*_pairs(moving)], errors[rows], moving.information)
        means[rows] = geometry.retract(condensed.means[rows], gains[:, None] * moves[rows])
        means = bounded(means)
        means[count:] = geometry.between(plain_links, means[count:])
        rows = np.flatnonzero(stale)
        for row, values in zip(rows, self._values(means[rows], condensed.kinds[rows]), strict=True):
            ends = int(condensed.firsts[row]), int(condensed.seconds[row])
            kind, matrix = int(condensed.kinds[row]), condensed.information[row]
            topic = Topic.CONDENSED if row < count else Topic.OFFSET
            if _are_sendable(values):
                record = Record(topic, *ends, kind=kind, values=values, matrix=matrix)
                precision = _PRECISION * self._tolerance * least_deviation(matrix)
                yield self._records.change(record, precision)

    def _values(self, elements: Array, kinds: Indices) -> list[list[float]]:
        values: dict[int, list[float]] = {}
        for kind in np.unique(kinds).tolist():
            rows = np.flatnonzero(kinds == kind)
            packed = KINDS[kind].values(self._geometry.group, torch.from_numpy(elements[rows]))
            values.update(zip(rows.tolist(), packed.tolist(), strict=True))
        return [values[row] for row in range(len(kinds))]


def _pairs(factors: Columns | CondensedFactors) -> Iterator[tuple[int, int]]:
    return zip(factors.firsts.tolist(), factors.seconds.tolist(), strict=True)


def _are_sendable(values: list[float]) -> bool:
    return all(abs(value) < LARGEST_VALUE for value in values)


def _compliance(stiffness: Array) -> Array:
    """An inverse that does not make much of the directions in which a factor is slack."""
    diagonals = stiffness.diagonal(axis1=1, axis2=2)
    floors = np.where(diagonals > 0, _FLOOR * diagonals, 1.0)
    return inverses(stiffness + floors[..., None] * np.eye(stiffness.shape[-1]))[0]


def _have_drifted(old: Array, new: Array) -> Mask:
    """By the root mean square, over the directions, of the change as a share of the sum."""
    change = _compliance(old + new) @ (new - old)
    shares = (old + new) @ _compliance(old + new)
    ranks = np.einsum("mii->m", shares).clip(min=1)
    return ~(np.einsum("mij,mji->m", change, change) <= _STIFFNESS_DRIFT**2 * ranks)
