"""Takes a robot whose graph is finished through its sessions, until its team is done.

A session's verdict is final once the whole team is known to have it. Until then, a robot that has
restarted without it objects, and the team solves again from where it stands.
"""

import math

from deepcord import choices
from deepcord.deployment.attendance import Attendance
from deepcord.deployment.checkpoint import CheckpointFile
from deepcord.deployment.estimator import Estimator
from deepcord.deployment.settings import Settings
from deepcord.deployment.share import Share
from deepcord.robot.records.exchange import Exchange
from deepcord.robot.records.store import Change, RecordStore
from deepcord.robot.records.topics import Record, Topic
from deepcord.robot.refining.codec import layouts_of
from deepcord.robot.refining.courier import Courier
from deepcord.robot.refining.snapshot import Snapshot, in_contact
from deepcord.solvers import Status

# In seconds.
_CHECKPOINT_INTERVAL = 2.0
_RETRY_INTERVAL = 0.5
# A quick robot takes several rounds for each of a slow neighbour's.
_FREE_RUNNING_CAP = 10 * choices.ROUND_CAP
# A robot gives up after so many patiences without a round, and `absence` on top.
_IDLE_PATIENCES = 3
_STATUSES = tuple(Status)
_FINISHED = (Status.CONVERGED, Status.ROUND_LIMIT)


class Completion:
    """Robots are known by their `owners`, and all times are those of the exchange.

    Attributes:
        status: why the robot has stopped, or None while it runs.
        done: whether it has, and owes its neighbours nothing more.
        steps: how many rounds it has taken since it started.
        stopped: when it got its status.
    """

    def __init__(
        self,
        share: Share,
        settings: Settings,
        records: RecordStore,
        exchange: Exchange,
        estimator: Estimator,
        file: CheckpointFile,
    ) -> None:
        self._owners, self._settings, self._records = share.owners, settings, records
        self._exchange, self._estimator, self._file = exchange, estimator, file
        self._teammates = {self._owners[robot] for robot in share.teammates}
        self._neighbours = {self._owners[robot] for robot in share.neighbours}
        self._attendance = Attendance(self._neighbours, settings.patience)
        self.courier = Courier(records, exchange)
        self.status: Status | None = None
        self.done, self.steps, self._renews = False, 0, False
        self.stopped = self._stepped = 0.0
        # Of the latest session as it began and as it stands, and the one that the records name.
        self._began: Snapshot | None = None
        self._present: Snapshot | None = None
        self._snapshot: Snapshot | None = None
        self._verdict = estimator.standing.session if self._is_final else None
        self._verdicts: dict[int, int] = {}
        self._endings: dict[int, Status] = {}
        self._objections: set[int] = set()
        self._read = b""

    @property
    def missing(self) -> set[int]:
        """The silent neighbours, and the teammates that the last session had to do without."""
        if self.status is Status.CONVERGED:
            return set()
        absent = self._attendance.away | self._left
        absent |= self._teammates - set(self._present.members) if self._present else set()
        content = (*_FINISHED, Status.INCOMPLETE)
        return {robot for robot in absent if self._endings.get(robot) not in content}

    def work(self) -> None:
        exchange, now = self._exchange, self._exchange.elapsed
        heard = {robot: exchange.ports[robot].heard(robot) for robot in exchange.last_heard}
        self._attendance.watch(heard, now)
        self._read_records()
        if self.status is None and not self._is_final:
            self._review()
        self.courier.deliver()
        if self.status is not None:
            self._linger(now)
        elif self._is_final:
            self._await_the_team(now)
        elif self._verdict is not None:
            self._await_the_missing(now)
        else:
            self._run(now)
        self.courier.dispatch()

    def finish(self, status: Status) -> None:
        self.status, self.stopped = status, self._exchange.elapsed
        self.done = status not in _FINISHED
        if self.courier.session is not None:
            self.courier.session.end(status)
        self._say(Topic.ENDING, _STATUSES.index(status))
        if status not in (Status.CONVERGED, Status.DIVERGED):
            self._keep()

    @property
    def _is_final(self) -> bool:
        """Whether the robot holds a verdict of the whole team."""
        return self._estimator.standing.tolerance is not None

    @property
    def _decided(self) -> set[int]:
        """The sessions of which a teammate has the verdict."""
        return set(self._verdicts.values())

    @property
    def _left(self) -> set[int]:
        return {robot for robot, status in self._endings.items() if status not in _FINISHED}

    def _read_records(self) -> None:
        records = self._records
        if self._read == records.digest:
            return
        self._verdicts, endings = map(records.numbers, (Topic.VERDICT, Topic.ENDING))
        self._endings = {robot: _STATUSES[x % len(_STATUSES)] for robot, x in endings.items()}
        self._objections = set(records.heard[Topic.OBJECTION].numbers.tolist())
        self._snapshot, self._read = None, records.digest
        if (found := in_contact(records)) is not None:
            members, ready = tuple(sorted(found[0] & self._teammates)), found[1]
            peers = tuple(sorted(self._neighbours.intersection(members)))
            self._snapshot = Snapshot(members, ready, len(self._teammates), peers)

    def _review(self) -> None:
        """Say whom the robot hears, and follow the records from one session to the next."""
        courier, attendance, records = self.courier, self._attendance, self._records
        if attendance.expects_strangers:
            return
        if self._verdict is not None and Status.INCOMPLETE in self._endings.values():
            return self.finish(Status.INCOMPLETE)
        self._publish(records.status(attendance.contacts - self._left, self._renews))
        self._read_records()
        self._renews = courier.leave_unless_in(self._continued(), attendance.patience)
        session = courier.session
        if self._verdict is None and (decided := self._decided_elsewhere()) is not None:
            self._conclude(decided)
        if self._is_final:
            return None
        self._object(None if session is None else session.snapshot.number)
        if session is None and self._verdict is not None:
            self._withdraw()
        if session is None and self._snapshot is not None and not self._renews:
            self._begin(self._snapshot)
        return None

    def _continued(self) -> Snapshot | None:
        """The snapshot to be in. A session outlasts robots that leave, and keeps what they said."""
        session, snapshot = self.courier.session, self._snapshot
        if session is None or snapshot is None or not session.steps:
            return snapshot
        # In lockstep, the last rounds of a robot that has ended may still be on their way.
        members = set(snapshot.members).difference(() if self._settings.lockstep else self._endings)
        began = session.snapshot.ready
        if members - session.members or any(snapshot.ready.get(x) != began.get(x) for x in members):
            return None
        if members != session.members:
            session.narrow(members)
        self._present = snapshot
        return session.snapshot

    def _decided_elsewhere(self) -> Snapshot | None:
        """The robot's own snapshot, if a teammate has the verdict of that."""
        session, began, present = self.courier.session, self._began, self._present
        if began is None or present is None:
            return None
        # In lockstep the verdict comes with the rounds, and so in the same one every time.
        in_step = self._settings.lockstep and session and len(session.members) == len(began.members)
        if began.is_whole and began.number in self._decided and not in_step:
            return began
        return present if session and not in_step and present.number in self._decided else None

    def _begin(self, snapshot: Snapshot) -> None:
        estimator, settings = self._estimator, self._settings
        session = self.courier.join(snapshot, settings.lockstep)
        self._began = self._present = snapshot
        layouts = layouts_of(estimator.solver, estimator.views, settings.has_two_levels)
        session.expect(layouts, self._owners)
        cap = choices.ROUND_CAP if settings.lockstep else _FREE_RUNNING_CAP
        most = cap if settings.rounds is None else settings.rounds
        by_team = settings.lockstep and settings.rounds is not None
        most -= estimator.standing.round if by_team else self.steps
        session.begin(estimator.solver, estimator.batch, estimator.first_state(), most)

    def _run(self, now: float) -> None:
        session, settings = self.courier.session, self._settings
        if session is not None and self._is_due(now) and session.step():
            self.steps, self._stepped = self.steps + 1, now
            self._estimator.take(session.state, [*map(self._owners.index, session.links)])
            if session.status is None and now - self._file.written >= _CHECKPOINT_INTERVAL:
                self._keep()
        if session is not None and self._present and session.status is Status.CONVERGED:
            self._conclude(session.snapshot if session.state.converged else self._present)
        elif session is not None and session.status is not None:
            self.finish(session.status)
        elif now - self._stepped > _IDLE_PATIENCES * self._attendance.patience + settings.absence:
            self.finish(Status.INCOMPLETE)

    def _is_due(self, now: float) -> bool:
        paced = not self._settings.lockstep and self._neighbours and self.steps
        pause = 1 / self._settings.rate if paced else -math.inf
        return now - self._stepped >= pause and not self.courier.is_congested

    def _conclude(self, snapshot: Snapshot) -> None:
        if self.courier.session is not None:
            self.courier.session.end(Status.CONVERGED)
        self._verdict, self._stepped = snapshot.number, self._exchange.elapsed
        tolerance = float(self._settings.tolerance) if snapshot.is_whole else None
        self._estimator.conclude(tolerance, snapshot.number)
        self._keep()
        if not snapshot.is_whole:
            self._say(Topic.VERDICT, snapshot.number)

    def _await_the_team(self, now: float) -> None:
        verdict, waited = self._verdict, now - self._stepped
        timeout = self._settings.timeout + self._attendance.extension
        if verdict in self._objections:
            self._estimator.reopen()
            self._withdraw()
            self._keep()
            if self._file.error:
                # A verdict on disk must be the team's latest, since a restart would stand by it.
                self._file.remove()
            self.courier.session, self._began, self._renews = None, None, True
            return
        self._object(verdict)
        if self._file.error and now - self._file.written >= _RETRY_INTERVAL:
            self._keep()
        # The others may leave on this robot's word, so it should survive a restart.
        if not self._file.error or waited >= timeout / 2:
            self._say(Topic.VERDICT, verdict)
            others = self._teammates - {self._records.owner}
            if waited >= timeout or all(self._verdicts.get(each) == verdict for each in others):
                self.finish(Status.CONVERGED)

    def _await_the_missing(self, now: float) -> None:
        if now - self._stepped >= self._settings.absence + self._attendance.extension:
            self.finish(Status.INCOMPLETE)

    def _linger(self, now: float) -> None:
        """Serve the neighbours until they have stopped too, and know that this robot has."""
        running = self._attendance.contacts - self._endings.keys()
        late = now - self.stopped > self._attendance.patience
        self.done |= late or (not running and self._exchange.level)

    def _object(self, session: int | None) -> None:
        """Publish an objection to each known verdict, except that of `session`."""
        foreign = self._decided - {session}
        self._publish([self._records.change(Record(Topic.OBJECTION, number=x)) for x in foreign])

    def _withdraw(self) -> None:
        self._verdict, self._stepped = None, self._exchange.elapsed
        self._publish([self._records.withdrawal(Record(Topic.VERDICT))])

    def _say(self, topic: Topic, number: int | None) -> None:
        self._publish([self._records.change(Record(topic, number=number or 0))])

    def _publish(self, changes: list[Change]) -> None:
        self._exchange.publish(self._records.numbered(changes))

    def _keep(self) -> None:
        self._file.write(self._estimator.standing, self._exchange.elapsed)
