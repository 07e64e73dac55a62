"""A tracking robot's part in a session: the factors that it trades, and the result."""

from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from deepcord import choices
from deepcord.graph import Batch
from deepcord.network.wire import PacketError, Reader, Writer, require
from deepcord.robot.arrays import Array, Keys, find, selected, stacked
from deepcord.robot.geometry import Geometry
from deepcord.robot.refining.codec import layouts_of
from deepcord.robot.refining.session import Session
from deepcord.robot.refining.share import (
    KeyedFactors,
    contribution,
    problem_of,
    surroundings,
    touching,
    with_news,
)
from deepcord.robot.tracking.solving import Outcome
from deepcord.solvers import Status
from deepcord.solvers.catalog import stack_for
from deepcord.solvers.method import Method

Waiting = Generator[None, None, dict[int, Reader]]


class Refined(NamedTuple):
    """The optimum's [n, size, size] nodes, as far as the robot moves or sees them."""

    keys: Keys
    poses: Array


class Refinement:
    """Takes a session in lockstep from the robot's last `outcome` to the optimum.

    Attributes:
        over: whether nothing is left to do but to see the peers off.
        result: the optimum, unless the solver gave up.
    """

    def __init__(
        self,
        session: Session,
        geometry: Geometry,
        method: Method,
        owner: int,
        outcome: Outcome,
        public: Keys,
    ) -> None:
        self.session, self._snapshot, self._links = session, session.snapshot, session.links
        self._geometry, self._method, self._owner = geometry, method, owner
        self._steps, self.over = self._run(outcome, public), False
        self.result: Refined | None = None

    def advance(self) -> None:
        """Go on as far as the peers' messages allow, and by one round at most."""
        try:
            self.over = next(self._steps, True) is True
        except PacketError:
            self.over = True

    def _run(self, outcome: Outcome, public: Keys) -> Generator[None, None, None]:
        if (refined := (yield from self._optimum(outcome, public))) is not None:
            self.result = yield from self._with_landmarks(refined)

    def _optimum(self, outcome: Outcome, public: Keys) -> Generator[None, None, Refined | None]:
        geometry, snapshot, session = self._geometry, self._snapshot, self.session
        factors = yield from self._shared(
            contribution(geometry, outcome, snapshot, self._owner, public)
        )
        problem = problem_of(geometry, factors, snapshot, outcome)
        robot = snapshot.members.index(self._owner)
        if robot not in problem.partition.owners:
            return Refined(problem.graph.keys[:0], geometry.identity(0))
        solver = stack_for(self._method, lockstep=True, align=False)
        owners = np.unique(problem.partition.owners).tolist()
        if not (neighbours := [snapshot.members[each] for each in owners if each != robot]):
            solver = stack_for(self._method, lockstep=True, align=False, alone=True)
        if solver.reach.hops > 1:
            factors = yield from self._surrounded(factors, neighbours, solver.reach.hops)
            problem = problem_of(geometry, factors, snapshot, outcome)
        batch = Batch.of([problem], solver.reach, robot)
        views = batch.views
        session.expect(layouts_of(solver, views, self._method.has_two_levels), snapshot.members)
        batch = yield from self._started(batch)
        session.begin(solver, batch, solver.init(views, batch.start), choices.ROUND_CAP)
        while session.status is None:
            yield
            session.step()
        if session.status is not Status.CONVERGED:
            return None
        state, known = session.state, ~views.anchors.numpy()
        poses = torch.cat([state.estimate, state.working_poses[views.own_count :]]).numpy()
        return Refined(views.keys[known], poses[known])

    def _with_landmarks(self, refined: Refined) -> Generator[None, None, Refined]:
        """Every robot shows all landmarks, so their holders tell everyone where they ended."""
        group, snapshot = self._geometry.group, self._snapshot
        keys, holders = snapshot.landmarks, snapshot.holders
        if self._owner in holders:
            places = find(refined.keys, keys)
            rows = np.flatnonzero((holders == self._owner) & (places >= 0))
            (writer := Writer()).counts(len(rows))
            writer.integers(rows)
            writer.floats(group.pack(torch.from_numpy(refined.poses[places[rows]])))
            for link in self._links.values():
                link.say(bytes(writer.data))
        parcels = yield from self._parcels(sorted(set(holders.tolist()) - {self._owner}))
        for reader in parcels.values():
            rows = reader.integers(reader.count(len(keys)), least=0, most=len(keys) - 1)
            poses = group.unpack(reader.poses(len(rows))).numpy()
            refined = stacked(refined, Refined(keys[rows], poses))
        return refined

    def _shared(self, own: KeyedFactors) -> Generator[None, None, KeyedFactors]:
        """All factors on the robot's nodes. Both ends of one take it as it was sent."""
        geometry, snapshot = self._geometry, self._snapshot
        parts = [selected(own, ~touching(own, snapshot, snapshot.peers))]
        readers = []
        for peer, link in self._links.items():
            selected(own, touching(own, snapshot, [peer])).write(geometry, writer := Writer())
            link.say(bytes(writer.data))
            readers.append(Reader(bytes(writer.data), self.session.layout, 0))
        readers += (yield from self._parcels([*self._links])).values()
        for reader in readers:
            parts += KeyedFactors.read(geometry, reader)
        factors = stacked(*parts)
        return selected(factors, touching(factors, snapshot, [self._owner]))

    def _surrounded(
        self, own: KeyedFactors, neighbours: list[int], hops: int
    ) -> Generator[None, None, KeyedFactors]:
        """With the factors among the nodes within `hops`, which their holders tell hop by hop."""
        geometry, factors = self._geometry, own
        require(self._links.keys() >= set(neighbours))
        for hop in range(1, hops + 1):
            for peer in neighbours:
                chosen = surroundings(factors, self._snapshot, self._owner, peer, hop, hops)
                selected(factors, chosen).write(geometry, writer := Writer())
                self._links[peer].say(bytes(writer.data))
            for reader in (yield from self._parcels(neighbours)).values():
                nothing = selected(own, np.zeros(len(own.kinds), bool))
                factors = with_news(factors, stacked(nothing, *KeyedFactors.read(geometry, reader)))
        return factors

    def _started(self, batch: Batch) -> Generator[None, None, Batch]:
        """With the poses on each link as their holder has them, and equal at both ends."""
        views, group, start = batch.views, self._geometry.group, batch.start.clone()
        packed = group.pack(start[views.shared])
        start[views.shared] = group.unpack(packed)
        peers = [self._snapshot.members[number] for number in views.link_peer.tolist()]
        require(self._links.keys() >= set(peers))
        for link, peer in enumerate(peers):
            (writer := Writer()).floats(packed[views.shared_link == link])
            self._links[peer].say(bytes(writer.data))
        readers = yield from self._parcels(peers)
        for link, peer in enumerate(peers):
            rows = views.own_count + np.arange(*views.ghost_offsets[link : link + 2])
            start[rows] = group.unpack(readers[peer].poses(len(rows)))
        return replace(batch, start=start)

    def _parcels(self, peers: list[int]) -> Waiting:
        links = {peer: self._links[peer] for peer in peers}
        while True:
            for link in links.values():
                link.awaited = not link.parcels
            if not any(link.awaited for link in links.values()):
                break
            yield
        layout = self.session.layout
        return {peer: Reader(link.parcels.popleft(), layout, 0) for peer, link in links.items()}
