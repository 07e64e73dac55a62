"""Decides when a robot refines, and carries the packets of that."""

import math
from contextlib import suppress
from itertools import filterfalse

import numpy as np
import torch

from deepcord.errors import InputError
from deepcord.network.wire import HEADER_BYTES, PacketError
from deepcord.robot.geometry import Geometry
from deepcord.robot.records.exchange import PATIENCE, Exchange
from deepcord.robot.records.packets import MOST_HOPS, RELAYED_BYTES, Relayed
from deepcord.robot.records.store import Publish, RecordStore
from deepcord.robot.records.topics import Topic
from deepcord.robot.refining.session import Session
from deepcord.robot.refining.snapshot import Snapshot, routes_of, snapshot_of
from deepcord.robot.tracking.tracker import Tracker
from deepcord.solvers.catalog import stack_for
from deepcord.solvers.method import Method
from deepcord.threads import torch_threads

# The mean bytes a second that rounds may take from a robot that is still driving.
_DRIVING_RATE = 250.0
# In seconds. Before the first round, tracking goes on if a peer is silent for longer.
_HELD_UP = 3.0
# In seconds. A peer that is in contact and silent for so long is not in the session.
_STALLED = 2 * PATIENCE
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
        if (hops := stack_for(method, lockstep=True, align=False).reach.hops) > 1:
            raise InputError(
                f"this policy reads {hops} hops of the graph, and a robot holds one. "
                "Leave out the policy, or use an adaptive one."
            )
        self._geometry, self._method, self._records = geometry, method, records
        self._exchange, self._tracker, self._publish = exchange, tracker, publish
        self._session: Session | None = None
        self._snapshot: Snapshot | None = None
        self._refined: Snapshot | None = None
        self._routes: dict[int, int] = {}
        self._announced: object = None
        self._reviewed, self._heard_by, self._solves = (b"", False), 0, 0
        self._name: bytes | None = None
        self._free_at = self._retry_at = -math.inf
        self.rounds = 0

    @property
    def is_done(self) -> bool:
        """Whether the estimate is the optimum of all that the robots in contact hold."""
        snapshot, session = self._snapshot, self._session
        if snapshot is None or self._reviewed[0] != self._records.digest:
            return False
        if self._is_optimal:
            return session is None or session.is_confirmed
        return len(snapshot.members) == 1 and self._tracker.is_final(self._records.changes)

    @property
    def pauses_tracking(self) -> bool:
        """Tracking would undo a result, and is wasted while the rounds go on."""
        session, now = self._session, self._exchange.elapsed
        if session is None or session.over:
            return self._is_optimal
        return session.silence(now) < (PATIENCE if session.rounds else _HELD_UP) or self._is_optimal

    def work(self) -> None:
        now = self._exchange.elapsed
        self._announce(now)
        self._review(now)
        with torch_threads(1), torch.no_grad():
            self._begin(now)
            self._carry(now)
            self._run(now)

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
            ready = self._can_afford(now) or bool(self._session or self._refined)
        ready &= (tracker.has_summed and not tracker.overloaded) or not contacts
        if self._publish(self._records.status(contacts if ready else None, anew)):
            self._announced = structure if ready else None

    def _review(self, now: float) -> None:
        """Find the snapshot that the records name, and drop what belongs to another."""
        records, ready = self._records, self._announced == self._tracker.structure
        if self._reviewed != (records.digest, ready):
            self._reviewed, self._routes = (records.digest, ready), routes_of(records)
            self._snapshot = snapshot_of(records) if ready else None
        snapshot, session = self._snapshot, self._session
        if (name := None if snapshot is None else snapshot.session) != self._name:
            self._name, self._heard_by = name, records.changes
        if snapshot is not None and not self._is_optimal:
            self._refined = None
        if session is not None and (name != session.name or session.silence(now) > _STALLED):
            self._session, began = None, session.snapshot
            # Peers may have finished, or may not have noticed. A new record makes all start again.
            if not session.over and all(records.ready(m) == began.ready[m] for m in began.members):
                self._announced = None

    def _begin(self, now: float) -> None:
        snapshot, tracker, records = self._snapshot, self._tracker, self._records
        if snapshot is None or self._session or self._announced is None or self._is_optimal:
            return
        if len(snapshot.members) == 1 or not self._can_afford(now):
            return
        if not tracker.is_final(self._heard_by):
            tracker.finalize()
            return
        assert tracker.outcome is not None
        public = np.concatenate(records.heard[Topic.POSE][1:3])
        self._session = Session(
            self._geometry,
            self._method,
            snapshot,
            records.owner,
            tracker.outcome,
            public,
            mtu=self._exchange.relayed_room + HEADER_BYTES,
            now=now,
        )

    def _carry(self, now: float) -> None:
        session = self._session
        for each in self._exchange.collect():
            if each.destination != self._records.owner:
                self._send(each._replace(hops=each.hops + 1))
            elif session is not None and each.session == session.name:
                with suppress(PacketError):
                    session.receive(each.origin, each.sequence, each.data, now)

    def _run(self, now: float) -> None:
        if (session := self._session) is None:
            return
        rounds, was_over = session.rounds, session.over
        try:
            session.advance()
        except PacketError:
            session.over = True
        self.rounds += session.rounds - rounds
        if session.over and not was_over:
            self._conclude(session, now)
        owner = self._records.owner
        for peer in filterfalse(self._exchange.is_congested, session.snapshot.peers):
            for sequence, data in session.flush(peer, now):
                self._send(Relayed(session.name, owner, peer, peer, 0, sequence, data))

    def _conclude(self, session: Session, now: float) -> None:
        if session.result is None:
            self._announced, self._retry_at = None, now + _RETRY
            return
        self._tracker.take_optimum(*session.result, tight=not session.snapshot.is_whole)
        self._refined, self._solves = session.snapshot, self._tracker.solves

    def _send(self, message: Relayed) -> None:
        if message.destination in self._routes and message.hops <= MOST_HOPS:
            self._exchange.relay(message._replace(via=self._routes[message.destination]))
            seconds = (len(message.data) + RELAYED_BYTES) / _DRIVING_RATE
            if not self._tracker.is_standing:
                self._free_at = max(self._free_at, self._exchange.elapsed) + seconds
