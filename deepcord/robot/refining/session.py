"""One run of the solver on one snapshot, in lockstep, so that delay and loss do not change it."""

from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from deepcord import choices
from deepcord.graph import Batch
from deepcord.network.wire import (
    Boundary,
    Layout,
    Note,
    Reader,
    Writer,
    decode,
    encode,
    require,
)
from deepcord.robot.arrays import Array, Keys, find, selected, stacked
from deepcord.robot.geometry import Geometry
from deepcord.robot.refining.codec import Codec
from deepcord.robot.refining.link import PeerLink
from deepcord.robot.refining.share import KeyedFactors, contribution, problem_of, touching
from deepcord.robot.refining.snapshot import Snapshot
from deepcord.robot.tracking.solving import Outcome
from deepcord.solvers.catalog import stack_for
from deepcord.solvers.method import Method

Waiting = Generator[None, None, dict[int, bytes]]


class Refined(NamedTuple):
    """The optimum's [n, size, size] nodes, as far as the robot moves or sees them."""

    keys: Keys
    poses: Array


class Session:
    """Peers trade the factors that they share, then their start, and then take rounds.

    Attributes:
        rounds: how many the robot has taken.
        over: whether it has taken its last.
        result: the optimum, unless the solver gave up.
    """

    def __init__(
        self,
        geometry: Geometry,
        method: Method,
        snapshot: Snapshot,
        owner: int,
        outcome: Outcome,
        public: Keys,
        *,
        mtu: int,
        now: float,
    ) -> None:
        self.snapshot, self.name = snapshot, snapshot.session
        self._geometry, self._method, self._owner = geometry, method, owner
        self._links = {peer: PeerLink(mtu, now) for peer in snapshot.peers}
        self._layout = Layout(geometry.group, len(snapshot.members), 0, 0, False, False)
        self._steps = self._run(outcome, public)
        self.rounds, self.over = 0, False
        self.result: Refined | None = None

    @property
    def is_confirmed(self) -> bool:
        """Whether the peers have all that they need of this robot."""
        return self.over and all(link.channel.is_confirmed for link in self._links.values())

    def silence(self, now: float) -> float:
        """For how long the quietest peer that this robot waits for has not been heard."""
        awaited = (link for link in self._links.values() if link.is_waiting)
        return now - min((link.heard for link in awaited), default=now)

    def receive(self, peer: int, sequence: int, data: bytes, now: float) -> None:
        """Raises `PacketError`, and then nothing has changed."""
        require(peer in self._links)
        self._links[peer].take(Reader(data, self._layout, 0), sequence, now)

    def advance(self) -> None:
        """Take a round if every peer's part of it has come. Raises `PacketError` for a bad one."""
        if not self.over:
            self.over = next(self._steps, True) is True

    def flush(self, peer: int, now: float) -> list[tuple[int, bytes]]:
        """The datagrams for one peer, each after its sequence number."""
        return self._links[peer].flush(now)

    def _run(self, outcome: Outcome, public: Keys) -> Generator[None, None, None]:
        if (refined := (yield from self._optimum(outcome, public))) is not None:
            self.result = yield from self._with_landmarks(refined)

    def _optimum(self, outcome: Outcome, public: Keys) -> Generator[None, None, Refined | None]:
        geometry, snapshot, members = self._geometry, self.snapshot, self.snapshot.members
        factors = yield from self._shared(
            contribution(geometry, outcome, snapshot, self._owner, public)
        )
        problem = problem_of(geometry, factors, snapshot, outcome)
        robot = members.index(self._owner)
        if robot not in problem.partition.owners:
            return Refined(problem.graph.keys[:0], geometry.identity(0))
        batch = yield from self._started(Batch.of([problem], robot=robot))
        views = batch.views
        solver = stack_for(self._method, lockstep=True, align=False, alone=not views.link_count)
        codec, state = Codec(solver, batch, lockstep=True), solver.init(views, batch.start)
        peers = {members[number]: number for number in codec.layouts}
        while True:
            packets = solver.send(state)
            for number, boundary in codec.boundaries(packets, [*codec.layouts]).items():
                writer = Writer()
                for part in (*map(encode, codec.notes(packets, number)), boundary):
                    writer.blob(part)
                self._links[members[number]].say(bytes(writer.data))
            if state.converged or state.round >= choices.ROUND_CAP:
                break
            yield
            parcels = yield from self._parcels([*peers])
            messages = {
                number: _messages(parcels[peer], codec.layouts[number], state.round)
                for peer, number in peers.items()
            }
            state = solver.step(state, codec.arrivals(messages))
            self.rounds += 1
            if not state.poses.isfinite().all():
                return None
        known = ~views.anchors.numpy()
        poses = torch.cat([state.estimate, state.working_poses[views.own_count :]]).numpy()
        return Refined(views.keys[known], poses[known]) if state.converged else None

    def _with_landmarks(self, refined: Refined) -> Generator[None, None, Refined]:
        """Every robot shows all landmarks, so their holders tell everyone where they ended."""
        group, keys, holders = self._geometry.group, self.snapshot.landmarks, self.snapshot.holders
        if self._owner in holders:
            places = find(refined.keys, keys)
            rows = np.flatnonzero((holders == self._owner) & (places >= 0))
            (writer := Writer()).counts(0, len(rows))
            writer.integers(rows)
            writer.floats(group.pack(torch.from_numpy(refined.poses[places[rows]])))
            for link in self._links.values():
                link.say(bytes(writer.data))
        for holder in set(holders.tolist()) - {self._owner}:
            # Parcels of rounds may come first. They never begin with a zero.
            while (parcel := (yield from self._parcels([holder]))[holder])[:1] != bytes(1):
                pass
            reader = Reader(parcel[1:], self._layout, 0)
            rows = reader.integers(reader.count(len(keys)), least=0, most=len(keys) - 1)
            poses = group.unpack(reader.poses(len(rows))).numpy()
            refined = stacked(refined, Refined(keys[rows], poses))
        return refined

    def _shared(self, own: KeyedFactors) -> Generator[None, None, KeyedFactors]:
        """All factors on the robot's nodes. Both ends of one take it as it was sent."""
        geometry, snapshot = self._geometry, self.snapshot
        parts = [selected(own, ~touching(own, snapshot, snapshot.peers))]
        parcels = []
        for peer, link in self._links.items():
            selected(own, touching(own, snapshot, [peer])).write(geometry, writer := Writer())
            parcels.append(bytes(writer.data))
            link.say(parcels[-1])
        parcels += (yield from self._parcels([*self._links])).values()
        for parcel in parcels:
            parts += KeyedFactors.read(geometry, Reader(parcel, self._layout, 0))
        factors = stacked(*parts)
        return selected(factors, touching(factors, snapshot, [self._owner]))

    def _started(self, batch: Batch) -> Generator[None, None, Batch]:
        """With the poses on each link as their holder has them, and equal at both ends."""
        views, group, start = batch.views, self._geometry.group, batch.start.clone()
        packed = group.pack(start[views.shared])
        start[views.shared] = group.unpack(packed)
        peers = [self.snapshot.members[number] for number in views.link_peer.tolist()]
        require(self._links.keys() >= set(peers))
        for link, peer in enumerate(peers):
            (writer := Writer()).floats(packed[views.shared_link == link])
            self._links[peer].say(bytes(writer.data))
        parcels = yield from self._parcels(peers)
        for link, peer in enumerate(peers):
            rows = views.own_count + np.arange(*views.ghost_offsets[link : link + 2])
            start[rows] = group.unpack(Reader(parcels[peer], self._layout, 0).poses(len(rows)))
        return replace(batch, start=start)

    def _parcels(self, peers: list[int]) -> Waiting:
        links = [self._links[peer] for peer in peers]
        for link in links:
            link.awaited = True
        while not all(link.parcels for link in links):
            yield
        for link in links:
            link.awaited = False
        return {peer: self._links[peer].parcels.popleft() for peer in peers}


def _messages(parcel: bytes, layout: Layout, round_: int) -> list[Note | Boundary]:
    reader, messages = Reader(parcel, layout, round_), []
    while not reader.exhausted:
        messages.append(decode(reader.blob(), layout, round_))
    return messages
