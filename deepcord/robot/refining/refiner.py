"""Decides when a tracking robot refines."""

import math

import numpy as np
import torch

from deepcord.choices import PATIENCE
from deepcord.robot.geometry import Geometry
from deepcord.robot.records.exchange import Exchange
from deepcord.robot.records.store import Publish, RecordStore
from deepcord.robot.records.topics import Topic
from deepcord.robot.refining.courier import Courier
from deepcord.robot.refining.refinement import Refinement
from deepcord.robot.refining.snapshot import Snapshot, snapshot_of
from deepcord.robot.tracking.tracker import Tracker
from deepcord.solvers.method import Method
from deepcord.threads import torch_threads

# The mean bytes a second that rounds may take from a robot that is still driving.
_DRIVING_RATE = 250.0
# In seconds. Before the first round, tracking goes on if a peer is silent for longer.
_HELD_UP = 3.0
# In seconds, after the solver has given up.
_RETRY = 60.0


class Refiner:
    """A robot says that it is ready once its loop closures pause, and with whom it is in contact.

    That is all the agreement there is. Each robot begins the session that its records name, and
    drops it when they name another.

    Attributes:
        rounds: how many it has taken since the robot started.
    """

    def __init__(
        self,
        geometry: Geometry,
        method: Method,
        records: RecordStore,
        exchange: Exchange,
        tracker: Tracker,
        publish: Publish,
    ) -> None:
        self._geometry, self._method, self._records = geometry, method, records
        self._exchange, self._tracker, self._publish = exchange, tracker, publish
        self._courier = Courier(records, exchange)
        self._refinement: Refinement | None = None
        self._snapshot: Snapshot | None = None
        self._refined: Snapshot | None = None
        self._announced: object = None
        self._reviewed, self._heard_by, self._solves = (b"", False), 0, 0
        self._name: bytes | None = None
        self._free_at = self._retry_at = -math.inf
        self.rounds = 0

    @property
    def is_done(self) -> bool:
        """Whether the estimate is the optimum of all that the robots in contact hold."""
        snapshot, refinement = self._snapshot, self._refinement
        if snapshot is None or self._reviewed[0] != self._records.digest:
            return False
        if self._is_optimal:
            return refinement is None or (refinement.over and refinement.session.is_confirmed)
        return len(snapshot.members) == 1 and self._tracker.is_final(self._records.changes)

    @property
    def pauses_tracking(self) -> bool:
        """Tracking would undo a result, and is wasted while the rounds go on."""
        if self._refinement is None or self._refinement.over:
            return self._is_optimal
        session, now = self._refinement.session, self._exchange.elapsed
        return session.silence(now) < (PATIENCE if session.steps else _HELD_UP) or self._is_optimal

    def work(self) -> None:
        now, courier = self._exchange.elapsed, self._courier
        self._announce(now)
        self._review()
        carried = courier.carried
        with torch_threads(1), torch.no_grad():
            self._begin(now)
            courier.deliver()
            self._run(now)
        courier.dispatch()
        if (carried := courier.carried - carried) and not self._tracker.is_standing:
            self._free_at = max(self._free_at, now) + carried / _DRIVING_RATE

    @property
    def _is_optimal(self) -> bool:
        refined, snapshot, tracker = self._refined, self._snapshot, self._tracker
        unchanged = self._solves == tracker.solves and self._announced == tracker.structure
        return bool(refined and snapshot and unchanged and refined.covers(snapshot))

    def _can_afford(self, now: float) -> bool:
        return self._tracker.is_standing or now >= self._free_at

    def _announce(self, now: float) -> None:
        tracker, contacts = self._tracker, self._exchange.contacts
        structure = tracker.structure
        if anew := self._announced != structure:
            ready = self._can_afford(now) and tracker.is_calm and now >= self._retry_at
        else:
            ready = self._can_afford(now) or bool(self._refinement or self._refined)
        ready &= (tracker.has_summed and not tracker.overloaded) or not contacts
        if self._publish(self._records.status(contacts if ready else None, anew)):
            self._announced = structure if ready else None

    def _review(self) -> None:
        """Find the snapshot that the records name, and drop what belongs to another."""
        records, ready = self._records, self._announced == self._tracker.structure
        if self._reviewed != (records.digest, ready):
            self._reviewed = records.digest, ready
            self._snapshot = snapshot_of(records) if ready else None
        snapshot, refinement = self._snapshot, self._refinement
        if (name := None if snapshot is None else snapshot.session) != self._name:
            self._name, self._heard_by = name, records.changes
        if snapshot is not None and not self._is_optimal:
            self._refined = None
        renews = self._courier.leave_unless_in(snapshot, PATIENCE)
        if refinement is not None and self._courier.session is None:
            self._refinement = None
            self._announced = None if renews and not refinement.over else self._announced

    def _begin(self, now: float) -> None:
        snapshot, tracker, records = self._snapshot, self._tracker, self._records
        if snapshot is None or self._refinement or self._announced is None or self._is_optimal:
            return
        if len(snapshot.members) == 1 or not self._can_afford(now):
            return
        if not tracker.is_final(self._heard_by):
            tracker.finalize()
            return
        assert tracker.outcome is not None
        public = np.concatenate(records.heard[Topic.POSE][1:3])
        session = self._courier.join(snapshot, lockstep=True)
        self._refinement = Refinement(
            session, self._geometry, self._method, records.owner, tracker.outcome, public
        )

    def _run(self, now: float) -> None:
        if (refinement := self._refinement) is None or refinement.over:
            return
        session, steps = refinement.session, refinement.session.steps
        refinement.advance()
        self.rounds += session.steps - steps
        if refinement.result is not None:
            self._tracker.take_optimum(*refinement.result, tight=not session.snapshot.is_whole)
            self._refined, self._solves = session.snapshot, self._tracker.solves
        elif refinement.over:
            self._announced, self._retry_at = None, now + _RETRY
