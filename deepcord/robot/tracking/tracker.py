"""Decides when a robot solves and when it sums up, and spreads that work over its updates."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

from deepcord.io.keys import INDEX_BITS
from deepcord.robot.arrays import Indices, Keys
from deepcord.robot.geometry import Geometry
from deepcord.robot.keys import owners_of
from deepcord.robot.own.measurements import Measurements
from deepcord.robot.own.trajectory import Trajectory
from deepcord.robot.records.columns import Summaries
from deepcord.robot.records.store import RecordStore
from deepcord.robot.records.topics import Topic
from deepcord.robot.summary.condense import interior_of
from deepcord.robot.summary.editor import Change, Editor
from deepcord.robot.summary.relaxation import UnderRelaxation
from deepcord.robot.tracking.belief import Belief
from deepcord.robot.tracking.descent import Work
from deepcord.robot.tracking.problem import problem_of
from deepcord.robot.tracking.solving import Outcome, OverloadError, solved
from deepcord.threads import torch_threads

# In standard deviations. The tolerance halves in every few seconds without new measurements.
_LOOSEST, _TIGHTEST, _HALF_LIFE = 0.5, 2**-8, 3.0
_COST_SHARE, _GROWTH_AN_AUDIT = 1e-2, 1.1
# In seconds. It gives the teammates time to answer.
_SUMMARY_INTERVAL = 0.9
# In seconds of one core.
_MOST_CREDIT, _MOST_AN_UPDATE = 0.3, 0.06
_SUMMARY_SECONDS, _SECONDS_A_MEASUREMENT = 8e-3, 4e-7
_NO_KEYS = np.zeros(0, np.uint64)


class Tracker:
    """`publish` takes the records that the robot should add to its log, and says if it did.

    Attributes:
        outcome: of the last solve since the robot started.
        overloaded: whether that solve had to leave the teammates out.
        faulty: the numbers of the own measurements that any solve found not to be finite.
    """

    def __init__(
        self,
        geometry: Geometry,
        measurements: Measurements,
        records: RecordStore,
        publish: Callable[[list[Change]], bool],
        *,
        robust: bool,
        effort: float,
    ) -> None:
        self._geometry, self._measurements, self._records = geometry, measurements, records
        self._publish, self._robust, self._effort = publish, robust, effort
        self._trajectory = Trajectory(measurements, geometry)
        self.belief, self.overloaded = Belief.empty(geometry), False
        self.outcome: Outcome | None = None
        self.faulty: set[int] = set()
        self._undefined, self._barred = np.zeros(0, np.int64), _NO_KEYS
        self._job: Work[None] | None = None
        # Own poses that a factor names, and that have not come yet.
        self._awaited: list[int] = []
        self._now, self._news, self._credit = 0.0, 0.0, _MOST_CREDIT
        self._seen, self._solved, self._summed = (0, 0), (0, _LOOSEST), (0, 0, _LOOSEST)
        self._stale, self._solves, self._audited, self._audited_at_rest = False, 0, 0, 0
        self._relaxation, self._summed_at = UnderRelaxation(), -_SUMMARY_INTERVAL

    @property
    def trajectory(self) -> Trajectory:
        if self._trajectory.is_behind:
            only_odometry, moved = self._trajectory.catch_up()
            awaited = any(key in self._trajectory.rows for key in self._awaited)
            self._stale |= awaited or not only_odometry
            if len(moved):
                self.belief, self._job = self.belief.without(set(), moved), None
        return self._trajectory

    @property
    def rejected(self) -> Indices:
        """The numbers of the robot's own measurements that do not count."""
        ids, kept, *_ = self.belief.verdicts
        return self._own_numbers(ids[~kept])

    def is_at_rest(self, has_company: bool) -> bool:
        tasks = self._job, self._wants_solving(), has_company and self._wants_summing()
        seen = self._seen == (len(self._measurements), self._records.additions)
        return seen and self._tolerance == _TIGHTEST and not any(tasks)

    def adopt(self, belief: Belief) -> None:
        trajectory, self.belief, nodes = self.trajectory, belief, belief.nodes
        trajectory.adopt(nodes.keys[~nodes.is_point], nodes.poses[~nodes.is_point])

    def work(self, now: float, has_company: bool) -> None:
        """A summary is kept up only while somebody can hear it."""
        records, has_poses = self._records, bool(len(self.trajectory))
        self._credit = min(_MOST_CREDIT, self._credit + (now - self._now) * min(self._effort, 1e6))
        self._now, seen = now, (len(self._measurements), records.additions)
        self._news, self._seen = (self._news if seen == self._seen else now), seen
        if records.reborn:
            self.belief = self.belief.without(records.reborn, _NO_KEYS)
            self._job, self._stale = None, True
            records.reborn.clear()
        if self._job is None and self._credit >= _MOST_CREDIT / 2 and has_poses:
            summing = has_company and now - self._summed_at >= _SUMMARY_INTERVAL
            wanted = self._wants_solving() or (summing and self._wants_summing())
            self._job = self._next_job(summing) if wanted else None
        floor = max(0.0, self._credit - _MOST_AN_UPDATE)
        if self._job is not None:
            with torch_threads(1), torch.no_grad(), np.errstate(all="ignore"):
                while self._job is not None and self._credit > floor:
                    seconds = next(self._job, None)
                    self._job = None if seconds is None else self._job
                    self._credit -= seconds or 0.0

    @property
    def _tolerance(self) -> float:
        halvings = min(self._now - self._news, 1e3) // _HALF_LIFE
        return float(max(_TIGHTEST, _LOOSEST * 0.5**halvings))

    def _own_numbers(self, ids: Keys) -> Indices:
        own = ids[owners_of(ids) == self._records.owner]
        return np.sort(own % np.uint64(2**INDEX_BITS)).astype(np.int64)

    def _wants_solving(self) -> bool:
        changes, tolerance = self._solved
        unpolished = self._tolerance == _TIGHTEST < tolerance
        return bool(len(self.trajectory)) and (
            self._stale or unpolished or changes != self._records.changes
        )

    def _wants_summing(self) -> bool:
        solves, frame, tolerance = self._summed
        frames = self.trajectory.table["frames"]
        return bool(len(frames)) and (
            (solves, frame) != (self._solves, frames[-1])
            or self._tolerance < tolerance
            or self._relaxation.unfinished
        )

    def _next_job(self, summing: bool) -> Work[None]:
        count, poses, tolerance = len(self._measurements), len(self.trajectory), self._tolerance
        public = self._public_keys()
        named = np.append(public, self._measurements.table["seconds"])
        named = named[owners_of(named) == self._records.owner]
        self._awaited = np.setdiff1d(named, self.trajectory.table["keys"]).tolist()
        if self._wants_solving():
            self._stale, self._solved = False, (self._records.changes, tolerance)
            try:
                self.overloaded, outcome = False, (yield from self._solve(self._records.heard))
            except OverloadError:
                self.overloaded, outcome = True, (yield from self._solve(Summaries(self._geometry)))
            self.outcome, self._solves = outcome, self._solves + 1
            self.adopt(outcome.belief)
            self._stale |= outcome.unfinished
            self._undefined, self._barred = self._own_numbers(outcome.undefined), outcome.barred
            self.faulty.update(self._undefined.tolist())
        if summing:
            self._summed_at = self._now
            if all(map(self._publish, self._changes(count, poses, public, tolerance))):
                self._summed = self._solves, self.trajectory.table["frames"][poses - 1], tolerance
            yield _SUMMARY_SECONDS + _SECONDS_A_MEASUREMENT * count * self._geometry.dof**2

    def _solve(self, heard: Summaries) -> Work[Outcome]:
        if self.outcome is not None:
            self.outcome.factor = None
        problem = problem_of(self._geometry, self._measurements, self.trajectory, heard)
        enough, size = _COST_SHARE * self._tolerance**2, sum(self._seen)
        settling = self._tolerance == _TIGHTEST
        # An audit before the thresholds had come to rest does not stand in for the last one.
        due = self._audited_at_rest if settling else _GROWTH_AN_AUDIT * self._audited
        audit, owner = size > due, self._records.owner
        self._audited = size if audit else self._audited
        self._audited_at_rest = size if settling else self._audited_at_rest
        solve = partial(
            solved, robust=self._robust, audit=audit, settling=settling, barred=self._barred
        )
        return solve(self._geometry, problem, self.belief, owner, enough)

    def _public_keys(self) -> Keys:
        """All that a shared measurement or a teammate's record names, and the robot's lowest."""
        table, heard = self._measurements.table, self._records.heard
        named = [table[name][table["shared"]] for name in ("firsts", "seconds")]
        named.append(self._records.said[Topic.POSE].seconds)
        for topic in (Topic.SHARED, Topic.SPRING, Topic.WANTED):
            named += heard[topic][1:3]
        return np.concatenate([*named, self.trajectory.table["keys"].min(keepdims=True)])

    def _changes(
        self, count: int, poses: int, public: Keys, tolerance: float
    ) -> Iterator[list[Change]]:
        """For the first `count` measurements and `poses` poses. The second list needs the first."""
        measurements, trajectory, rejected = self._measurements, self.trajectory, self.rejected
        left_out = np.isin(np.arange(count), np.append(rejected, self._undefined))
        inside = ~measurements.table["shared"][:count] & ~left_out
        interior, unknown = interior_of(
            self._geometry, measurements, inside, trajectory, poses, self.belief.nodes, public
        )
        editor = Editor(self._geometry, self._records, self._relaxation, tolerance)
        yield [*editor.noises(interior), *editor.poses(interior, trajectory.table["odometry"])]
        yield [
            *editor.bends(interior),
            *editor.springs(interior),
            *editor.shared(measurements, count, rejected),
            *editor.wanted(unknown),
        ]
