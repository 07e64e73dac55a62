"""Decides when a robot solves and when it sums up, and spreads that work over its updates."""

from collections.abc import Hashable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from deepcord.robot.arrays import Array, Indices, Keys, find
from deepcord.robot.geometry import Geometry
from deepcord.robot.keys import numbers_of, owners_of
from deepcord.robot.own.measurements import Measurements
from deepcord.robot.own.trajectory import Trajectory
from deepcord.robot.records.columns import Summaries
from deepcord.robot.records.store import Change, Publish, RecordStore
from deepcord.robot.records.topics import Topic
from deepcord.robot.summary.condense import interior_of
from deepcord.robot.summary.editor import Editor
from deepcord.robot.summary.relaxation import UnderRelaxation
from deepcord.robot.tracking.audits import Audits
from deepcord.robot.tracking.belief import Belief
from deepcord.robot.tracking.lull import Lull
from deepcord.robot.tracking.noise import revised_noise
from deepcord.robot.tracking.problem import LocalProblem, problem_of
from deepcord.robot.tracking.solving import Outcome, OverloadError, solved
from deepcord.threads import torch_threads
from deepcord.work import Work

# In deviations of the noise that the data show. The tolerance halves in every few quiet seconds.
_LOOSEST, _TIGHTEST, _HALF_LIFE = 0.5, 2**-8, 3.0
# A descent ends once a step promises less than this share of the squared tolerance.
_COST_SHARE = 1e-2
# In seconds. It gives the teammates time to answer.
_SUMMARY_INTERVAL = 0.9
# In seconds. On a poor link, summaries that only refine the last would keep the team from agreeing.
_UNHEARD_INTERVAL = 10.0
# In seconds of one core.
_MOST_CREDIT, _MOST_AN_UPDATE = 0.3, 0.06
_SUMMARY_SECONDS, _SECONDS_A_MEASUREMENT = 8e-3, 4e-7
_NO_KEYS = np.zeros(0, np.uint64)


class Structure(NamedTuple):
    """Changes with all that could move the optimum, which further odometry cannot.

    Attributes:
        loop_news: counts the arrivals of anything but odometry.
        findings: what the last solve left out.
        requested: how many own poses the teammates' records name.
    """

    loop_news: int
    findings: Hashable
    requested: int


class _Summed(NamedTuple):
    """What the robot's last summary was made from. `frame` is that of its newest pose."""

    solves: int
    frame: int
    tolerance: float
    structure: Structure


class Tracker:
    """Solves the robot's own measurements with its teammates' summaries, and keeps its own fresh.

    Attributes:
        solves: how many estimates it has had.
        outcome: of the last solve since the robot started.
        overloaded: whether that solve had to leave the teammates out.
        faulty: the numbers of the own measurements that any solve found not to be finite.
    """

    def __init__(
        self,
        geometry: Geometry,
        measurements: Measurements,
        records: RecordStore,
        publish: Publish,
        *,
        robust: bool,
        noise: str | None,
        effort: float,
    ) -> None:
        self._geometry, self._measurements, self._records = geometry, measurements, records
        self._publish, self._robust, self._effort = publish, robust, effort
        self._noise_choice, self._rescaled = noise, 0
        self._trajectory = Trajectory(measurements, geometry)
        self.belief, self.overloaded = Belief.empty(geometry), False
        self.outcome: Outcome | None = None
        self.faulty: set[int] = set()
        self._undefined, self._barred = np.zeros(0, np.int64), _NO_KEYS
        self._stranded = _NO_KEYS
        self._job: Work[None] | None = None
        # Own poses that a factor names, and that have not come yet.
        self._awaited: list[int] = []
        self._now, self._news, self._credit = 0.0, 0.0, _MOST_CREDIT
        self._seen = self._solved_seen = (0, 0)
        self._solved_changes = self._requested = 0
        self._summed = _Summed(0, 0, _LOOSEST, Structure(-1, None, 0))
        self._stale, self.solves, self._audits = False, 0, Audits(effort)
        self._relaxation, self._summed_at = UnderRelaxation(), -_SUMMARY_INTERVAL
        self._closing, self._moving = Lull(), Lull()
        self._loop_news = self._solved_loop_news = 0
        self._findings: Hashable = None
        self._finalizing = self._final = self._has_company = False
        self._spent = 0.0
        # The tolerance of the summary, while the estimate is a refined one.
        self._optimal: float | None = None

    @property
    def trajectory(self) -> Trajectory:
        if self._trajectory.is_behind:
            only_odometry, moved = self._trajectory.catch_up()
            awaited = any(key in self._trajectory.rows for key in self._awaited)
            self._loop_news += awaited or not only_odometry
            if len(moved):
                self.belief, self._job = self.belief.without(set(), moved), None
            self._rescale(0 if len(moved) else self._rescaled)
        return self._trajectory

    @property
    def revision(self) -> int:
        """Rises with each measurement of its own, and each retraction."""
        return self._measurements.revision

    @property
    def estimates_noise(self) -> bool:
        choice = self._noise_choice
        return self._measurements.guessed_noise if choice is None else choice == "estimate"

    @property
    def rejected(self) -> Indices:
        """The numbers of the robot's own measurements that do not count."""
        ids, kept, *_ = self.belief.verdicts
        numbers = self._own_numbers(ids[~kept])
        return numbers[~self._measurements.table["void"][numbers]]

    @property
    def structure(self) -> Structure:
        _ = self.trajectory
        return Structure(self._loop_news, self._findings, self._requested)

    @property
    def is_standing(self) -> bool:
        """Whether the measurements of the robot and of its teammates have paused."""
        return self._moving.has_begun

    @property
    def is_calm(self) -> bool:
        """Whether all of its own but odometry have paused, and have been solved."""
        solved = self._solved_loop_news == self._loop_news or not self._has_part
        return self._closing.has_begun and self._job is None and solved

    @property
    def has_summed(self) -> bool:
        """Whether its summary has the present `structure`."""
        return self._summed.structure == self.structure or not self._has_part

    def is_idle(self, has_company: bool) -> bool:
        unread = self._seen != (self.revision, self._records.additions)
        return not (unread or self._job or (has_company and self._wants_summing()))

    def is_final(self, changes: int) -> bool:
        """Whether a thorough solve has taken in so many of the teammates' records."""
        solved = self._final and self._solved_changes >= changes and not self._lacks_solve
        return (solved and self._job is None) or not self._has_part

    def retracted(self) -> None:
        """Take note that one of its own measurements no longer counts."""
        self._loop_news, self._job = self._loop_news + 1, None

    def finalize(self) -> None:
        """Make the next solve a thorough one, as it is by itself once measurements pause."""
        self._finalizing = True

    def adopt(self, belief: Belief) -> None:
        trajectory, before, nodes = self.trajectory, self.belief.noise, belief.nodes
        self.belief = belief if self.estimates_noise else belief._replace(noise=before)
        if self.belief.noise is not before:
            self._rescale(0)
        trajectory.adopt(nodes.keys[~nodes.is_point], nodes.poses[~nodes.is_point])

    def take_optimum(self, keys: Keys, poses: Array, tight: bool) -> None:
        """Put refined nodes in place of the estimate. `tight` asks for an exact summary of it."""
        nodes = self.belief.nodes
        places, refined = find(nodes.keys, keys), nodes.poses.copy()
        refined[places[places >= 0]] = poses[places >= 0]
        # A solve during the rounds may have taken in newer odometry, which must follow the result.
        (trajectory := self.trajectory).adopt(keys, poses)
        own = find(nodes.keys, trajectory.table["keys"])
        refined[own[own >= 0]] = trajectory.table["estimates"][own >= 0]
        self.adopt(self.belief._replace(nodes=nodes._replace(poses=refined)))
        self._job, self._optimal = None, _TIGHTEST if tight else _LOOSEST
        self.solves, self._relaxation = self.solves + 1, UnderRelaxation()
        if self.outcome is not None:
            self.outcome.belief = self.belief

    def notice(self, now: float) -> None:
        """Take note of the time, and of what has come since the last call."""
        records, _ = self._records, self.trajectory
        self._credit = min(_MOST_CREDIT, self._credit + (now - self._now) * min(self._effort, 1e6))
        self._now, seen = now, (self.revision, records.additions)
        if seen != self._seen:
            self._requested = np.isin(self._trajectory.table["keys"], self._requested_keys()).sum()
        self._news, self._seen = (self._news if seen == self._seen else now), seen
        self._loop_news += not np.array_equal(self._stranded, records.stranded)
        self._stranded = records.stranded
        self._closing.watch(self._loop_news, now)
        self._moving.watch(sum(seen), now)
        if records.reborn:
            self.belief = self.belief.without(records.reborn, _NO_KEYS)
            self._job, self._stale = None, True
            records.reborn.clear()

    def work(self, has_company: bool, level: bool, paused: bool) -> None:
        """A summary is kept up only while somebody can hear it.

        `level` says that those have all that was said. While `paused` it solves nothing, and sums
        up only a refined estimate.
        """
        self._has_company, refined = has_company, paused and self._optimal is not None
        if refined:
            self._solved_changes = self._records.changes
        if self._job is None and self._credit >= _MOST_CREDIT / 2 and self._has_part:
            solving = not paused and self._wants_solving()
            summing = has_company and self._now - self._summed_at >= self._summary_interval(level)
            # Teammates wait for the poses that they have named, and a solve may take long.
            solving &= not summing or self._has_answered or self._lacks_solve
            if solving or (summing and refined >= paused and self._wants_summing()):
                self._job = self._next_job(solving, summing)
        floor = max(0.0, self._credit - _MOST_AN_UPDATE)
        if self._job is not None:
            with torch_threads(1), torch.no_grad(), np.errstate(all="ignore"):
                while self._job is not None and self._credit > floor:
                    seconds = next(self._job, None)
                    self._job = None if seconds is None else self._job
                    self._credit -= seconds or 0.0
                    self._spent += seconds or 0.0

    @property
    def _has_part(self) -> bool:
        """Whether it has poses, or closures between others'. If not, it only relays."""
        return bool(len(self.trajectory) or self._measurements.table["shared"].any())

    @property
    def _newest_frame(self) -> int:
        return int(self.trajectory.table["frames"][-1:].sum())

    @property
    def _tolerance(self) -> float:
        halvings = min(self._now - self._news, 1e3) // _HALF_LIFE
        return self._optimal or float(max(_TIGHTEST, _LOOSEST * 0.5**halvings))

    @property
    def _noise(self) -> float:
        return 1.0 if self.outcome is None else self.outcome.noise

    @property
    def _is_at_rest(self) -> bool:
        """Among teammates an audit waits for their session, as it would hold up their requests."""
        dear = self._audits.is_due(self._now, sum(self._seen), at_rest=True)
        return self._finalizing or (self.is_standing and not (dear and self._has_company))

    @property
    def _has_answered(self) -> bool:
        return self._summed.structure.requested == self._requested

    @property
    def _lacks_solve(self) -> bool:
        doubtful = self._audits.is_due_to_verdicts(self._now, self._final)
        return self._has_part and (
            doubtful or self._stale or self._solved_loop_news != self._loop_news
        )

    def _summary_interval(self, level: bool) -> float:
        unchanged = self.has_summed and self._summed.frame == self._newest_frame
        waits = unchanged and self._closing.has_begun and not level
        return _UNHEARD_INTERVAL if waits else _SUMMARY_INTERVAL

    def _rescale(self, start: int) -> None:
        """Give the measurements from `start` on the estimated noise of their classes."""
        if len((noise := self.belief.noise).classes):
            self._measurements.rescale(start, noise.of(self._trajectory.classes(start)))
        self._rescaled = len(self._measurements)

    def _own_numbers(self, ids: Keys) -> Indices:
        own = ids[owners_of(ids) == self._records.owner]
        return np.sort(numbers_of(own))

    def _wants_solving(self) -> bool:
        records = self._records
        heard = (self._solved_changes, self._solved_seen[1]) != (records.changes, records.additions)
        rough = not self._final and self._is_at_rest
        return self._lacks_solve or heard or rough

    def _wants_summing(self) -> bool:
        summed = self._summed
        return self._has_part and (
            (summed.solves, summed.frame) != (self.solves, self._newest_frame)
            or not self._has_answered
            or self._tolerance < summed.tolerance
            or self._relaxation.unfinished
        )

    def _next_job(self, solving: bool, summing: bool) -> Work[None]:
        count, poses, own = len(self._measurements), len(self.trajectory), self.trajectory.table
        public, requested, frame = self._public_keys(), self._requested, self._newest_frame
        named = np.append(public, self._measurements.table["seconds"])
        named = named[owners_of(named) == self._records.owner]
        self._awaited = np.setdiff1d(named, own["keys"]).tolist()
        if solving:
            outcome = self.outcome = yield from self._solve()
            self.solves += 1
            self.adopt(outcome.belief)
            self._stale |= outcome.unfinished
            self._undefined, self._barred = self._own_numbers(outcome.undefined), outcome.barred
            self.faulty.update(self._undefined.tolist())
            # A user's own factor waits for a teammate's pose, and only then enters the summary.
            inner = np.flatnonzero(~self._measurements.table["shared"][:count])
            waiting = len(np.setdiff1d(inner, self._own_numbers(outcome.belief.verdicts.ids)))
            found = self.rejected, self._undefined, self.belief.noise.log_variances
            self._findings = *(each.tobytes() for each in found), waiting
        if summing:
            self._summed_at, tolerance = self._now, self._tolerance
            if all(map(self._publish, self._changes(count, poses, public, tolerance))):
                structure = Structure(self._solved_loop_news, self._findings, requested)
                self._summed = _Summed(self.solves, frame, tolerance, structure)
            yield _SUMMARY_SECONDS + _SECONDS_A_MEASUREMENT * count * self._geometry.dof**2

    def _solve(self) -> Work[Outcome]:
        if self.outcome is not None:
            self.outcome.factor = None
        final, size, spent = self._is_at_rest, sum(self._seen), self._spent
        audit = self._audits.is_due(self._now, size, final)
        self._optimal = None
        self._solved_seen, self._solved_changes = self._seen, self._records.changes
        self._solved_loop_news, self._stale = self._loop_news, False
        self._final, self._finalizing = final, False
        enough = _COST_SHARE * (self._noise * (_TIGHTEST if final else self._tolerance)) ** 2
        solve = partial(solved, robust=self._robust, audit=audit)

        def among(heard: Summaries) -> Work[tuple[LocalProblem, Outcome]]:
            own = self._measurements, self.trajectory
            problem = problem_of(self._geometry, *own, heard, self._stranded)
            owner = self._records.owner
            outcome = yield from solve(
                self._geometry, problem, self.belief, owner, enough, barred=self._barred
            )
            return problem, outcome

        try:
            self.overloaded = False
            problem, outcome = yield from among(self._records.heard)
        except OverloadError:
            self.overloaded = True
            problem, outcome = yield from among(Summaries(self._geometry))
        ids, kept, *_ = outcome.belief.verdicts
        self._audits.doubts = frozenset(ids[~kept].tolist())
        noise = None
        if audit and self.estimates_noise:
            self._audits.begin(size)
            own = self._measurements, self.trajectory.classes()
            noise = yield from revised_noise(
                problem, outcome.belief, *own, self._audits.noise_changes
            )
        if audit:
            self._audits.note(self._now, size, self._spent - spent)
        if noise is not None:
            outcome.belief, outcome.unfinished = outcome.belief._replace(noise=noise), True
            self._audits.repeat()
        return outcome

    def _requested_keys(self) -> Keys:
        """All that teammates' factors name."""
        heard = self._records.heard
        topics = Topic.SHARED, Topic.CONDENSED, Topic.WANTED
        return np.concatenate([keys for topic in topics for keys in heard[topic][1:3]])

    def _public_keys(self) -> Keys:
        """All that a shared measurement or a teammate's record names, and the robot's lowest."""
        table = self._measurements.table
        named = [table[name][table["shared"]] for name in ("firsts", "seconds")]
        named += self._records.said[Topic.POSE].seconds, self._requested_keys()
        return np.concatenate([*named, self.trajectory.table["keys"][:1]])

    def _changes(
        self, count: int, poses: int, public: Keys, tolerance: float
    ) -> Iterator[list[Change]]:
        """For the first `count` measurements and `poses` poses. The second list needs the first."""
        measurements, trajectory, rejected = self._measurements, self.trajectory, self.rejected
        absent = rejected, self._undefined, self._own_numbers(self._stranded)
        left_out = np.isin(np.arange(count), np.concatenate(absent))
        left_out |= measurements.table["void"][:count]
        editor = Editor(self._geometry, self._records, self._relaxation, self._noise, tolerance)
        if not poses:
            yield [*editor.shared(measurements, count, rejected)]
            return
        inside = ~measurements.table["shared"][:count] & ~left_out
        interior, unknown = interior_of(
            self._geometry, measurements, inside, trajectory, poses, self.belief.nodes, public
        )
        yield [*editor.noises(interior), *editor.poses(interior, trajectory.table["odometry"])]
        yield [
            *editor.deviations(interior),
            *editor.condensed(interior),
            *editor.shared(measurements, count, rejected),
            *editor.wanted(unknown),
        ]
