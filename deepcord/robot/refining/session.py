"""One run of the solver among the members of one snapshot."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from deepcord.graph import Batch
from deepcord.groups import Group
from deepcord.network import NOTHING, Packets
from deepcord.network.wire import Layout
from deepcord.robot.refining.codec import Codec
from deepcord.robot.refining.link import Link
from deepcord.robot.refining.snapshot import Snapshot
from deepcord.solvers import Solver, State, Status


class Session:
    """A link to each peer, and the simulator's rounds over those.

    In lockstep, delay and loss do not change the rounds. Otherwise each robot keeps its own pace.

    Attributes:
        members, links: those that have not left, and by peer the links to them.
        state: the solver's, once the rounds have begun.
        steps: how many rounds the robot has taken.
        status: why it has taken its last, if it has.
    """

    state: State

    def __init__(
        self, snapshot: Snapshot, group: Group, *, lockstep: bool, mtu: int, now: float
    ) -> None:
        self.snapshot, self.name, self._lockstep = snapshot, snapshot.session, lockstep
        self.layout = Layout(group, len(snapshot.members), 0, 0, False, False)
        self.links = {peer: Link(self.layout, lockstep, mtu, now) for peer in snapshot.peers}
        self.members, self._neighbours = set(snapshot.members), dict[int, Link]()
        self.steps = self.round = 0
        self.status: Status | None = None

    @property
    def is_confirmed(self) -> bool:
        """Whether the peers have all that this robot has sent."""
        return all(link.channel.is_confirmed for link in self.links.values())

    def silence(self, now: float) -> float:
        """For how long the quietest peer that this robot waits for has not been heard."""
        awaited = (link for link in self.links.values() if link.is_waiting)
        return now - min((link.heard for link in awaited), default=now)

    def expect(self, layouts: dict[int, Layout], robots: Sequence[int]) -> None:
        """Accept rounds from the neighbours in `layouts`, whose numbers index `robots`."""
        self._robots, links = robots, self.links
        self._neighbours = {n: links[robots[n]] for n in layouts if robots[n] in links}
        for number, link in self._neighbours.items():
            link.layout = layouts[number]

    @torch.no_grad()
    def begin(self, solver: Solver[Any], batch: Batch, state: State, most_steps: int) -> None:
        """Send the first round's messages, once `expect` has named the neighbours."""
        self._solver, self._codec = solver, Codec(solver, batch, self._lockstep)
        self.state, self._most_steps = state, most_steps
        self._conclude()

    @torch.no_grad()
    def step(self) -> bool:
        """Take a round unless a peer holds it up."""
        links = self._neighbours
        for link in links.values():
            link.awaited = not self.status and link.holds_up(self.round)
        if self.status or any(link.awaited for link in links.values()):
            self._tell([n for n, link in links.items() if self._lacks_boundary(link)])
            return False
        # A Lamport clock: the next round is max(this one + 1, the newest heard).
        round_ = max([self.round, *(link.newest - 1 for link in links.values())])
        state = self.state if round_ == self.round else self.state.at_round(round_)
        state = self._solver.step(state, self._arrivals(round_))
        if not state.poses.isfinite().all():
            self.status = Status.DIVERGED
            return False
        skipped = round_ > self.round
        self.state, self.round, self.steps = state, state.round, self.steps + 1
        self._conclude(skipped)
        return True

    def narrow(self, members: set[int]) -> None:
        """Carry on among these. The others' poses stay as they were last heard."""
        self.members, robots = members, self._robots
        self.links = {peer: link for peer, link in self.links.items() if peer in members}
        self._neighbours = {n: x for n, x in self._neighbours.items() if robots[n] in members}

    def end(self, status: Status) -> None:
        self.status = self.status or status
        for link in self.links.values():
            link.awaited = False

    def _arrivals(self, round_: int) -> Packets:
        taken = {number: link.take(round_) for number, link in self._neighbours.items()}
        arrivals = self._codec.arrivals({n: each for n, each in taken.items() if each is not None})
        if self._lockstep:
            return arrivals
        stamped = zip(self.state.views.link_peer.tolist(), arrivals.stamps.tolist(), strict=True)
        stamps = [x if x == NOTHING else self._neighbours[n].dated(x, round_) for n, x in stamped]
        return replace(arrivals, stamps=np.array(stamps, dtype=np.int64))

    def _conclude(self, skipped: bool = False) -> None:
        """A robot that has the verdict still passes it on, and one out of rounds says no more."""
        if self.state.converged or self._members_have_settled():
            self.status = Status.CONVERGED
        elif self.steps >= self._most_steps:
            self.status = Status.ROUND_LIMIT
            return
        self._packets = packets = self._solver.send(self.state)
        if skipped and packets.velocities is not None:
            # A slow robot's poses age by several rounds while it stands still. Peers that moved
            # them on by a step in each would overshoot, and could make the team diverge.
            self._packets = replace(packets, velocities=torch.zeros_like(packets.velocities))
        for number, link in self._neighbours.items():
            for note in self._codec.notes(packets, number):
                link.channel.post(note)
        self._tell([*self._neighbours])

    def _members_have_settled(self) -> bool:
        """With part of the team away, the leader can say no more than that."""
        member = self.state.member
        if member is None or member.verdict is None or member.router.topology is None:
            return False
        reached = len(member.router.topology.members)
        return member.verdict.settled and reached == len(self.members) < self.snapshot.size

    def _lacks_boundary(self, link: Link) -> bool:
        return not self.status and link.told < self.round and link.channel.wants_boundary

    def _tell(self, numbers: list[int]) -> None:
        links = self._neighbours
        wanting = [n for n in numbers if self._lockstep or links[n].channel.wants_boundary]
        boundaries = self._codec.boundaries(self._packets, wanting) if wanting else {}
        for number in numbers:
            links[number].tell(self.round, boundaries.get(number))
