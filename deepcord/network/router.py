"""One robot's end of the team's messaging: who is alive, who leads, and relaying."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

from deepcord.network.messages import Answer, Report, Roster
from deepcord.network.topology import Topology
from deepcord.network.wire import Note

_LOCKSTEP_PATIENCE, _LOSSY_PATIENCE = 2, 20
_AGE_WEIGHT = 0.1


def patience(lockstep: bool) -> int:
    """After how many rounds without a packet a neighbour counts as silent."""
    return _LOCKSTEP_PATIENCE if lockstep else _LOSSY_PATIENCE


class _Lateness:
    """A running mean of the age of one neighbour's newest packet.

    A link that was cut is no slower for it, so the rounds of a silence are taken out again.
    """

    def __init__(self, since: int) -> None:
        self.mean = self._when_heard = 0.0
        self._since = since

    def update(self, round_: int, stamp: int, heard: bool) -> None:
        self.mean += _AGE_WEIGHT * (max(round_ - max(stamp, self._since), 0) - self.mean)
        if heard:
            self._when_heard = self.mean

    def pause(self, round_: int) -> None:
        self.mean, self._since = self._when_heard, round_


class Router:
    """Link-state routing over the robot's links. Nothing skips a hop, or arrives early.

    Attributes:
        patience: after this many rounds without a packet, a neighbour counts as silent.
        alive: the neighbours that are not silent.
        stamps: that of the newest packet, for each neighbour that has been heard.
        joined, waited: the round in which the robot began, and how many it has received since.
        topology: None until the rosters of all robots within reach are in.
    """

    def __init__(self, robot: int, peers: Sequence[int], lockstep: bool, joined: int = 0) -> None:
        self.robot = robot
        self.patience = patience(lockstep)
        self.alive = frozenset(peers)
        self.stamps: dict[int, int] = {}
        self.joined, self.waited = joined, 0
        self._lateness = {peer: _Lateness(joined) for peer in peers}
        self._lockstep, self._peers = lockstep, frozenset(peers)
        self._quiet_rounds = dict.fromkeys(peers, 0)
        self._outgoing: dict[int, list[Note]] = defaultdict(list)
        self._rosters: dict[int, Roster] = {}
        self._newest: dict[Hashable, int] = {}
        self._loopback: list[Report | Answer] = []
        self._held: dict[Hashable, Report | Answer] = {}
        self._learn(Roster(robot, joined, self.alive, joined))
        self.topology = Topology.of(robot, self._rosters)

    @property
    def hop_rounds(self) -> float:
        """How long a repeated message takes over one link, on average."""
        return 1 + sum(self._lateness[peer].mean for peer in self.alive) / max(len(self.alive), 1)

    def receive(
        self, round_: int, heard: Mapping[int, int], notes: Mapping[int, Sequence[Note]]
    ) -> None:
        """Take in a round's newest packet stamps and its notes, both by neighbour."""
        changed = self._update_alive({*heard, *notes})
        self.waited = round_ + 1 - self.joined
        self.stamps.update((p, max(stamp, self.stamps.get(p, stamp))) for p, stamp in heard.items())
        for peer, lateness in () if self._lockstep else self._lateness.items():
            if peer in self.alive:
                lateness.update(round_, self.stamps.get(peer, 0), peer in heard)
            else:
                lateness.pause(round_)
        arrived = [(peer, note) for peer, carried in notes.items() for note in carried]
        for peer, note in arrived:
            if isinstance(note, Roster):
                changed |= self._learn(note, peer)
        own = self._rosters[self.robot]
        if own.peers != self.alive:
            self._learn(Roster(self.robot, max(round_, own.stamp + 1), self.alive, own.joined))
        if changed:
            self.topology = Topology.of(self.robot, self._rosters)
            for message in [*self._held.values()]:
                self._forward(message)
        for _, note in arrived:
            if isinstance(note, Report | Answer):
                self.route(note)

    def tell(self, peer: int, note: Note) -> None:
        self._outgoing[peer].append(note)

    def route(self, message: Report | Answer) -> None:
        """Pass a message one hop on. One with no known way waits for the rosters that show one."""
        if message.stamp <= self._newest.get(message.topic, -1):
            return
        self._newest[message.topic] = message.stamp
        self._forward(message)

    def collect(self) -> list[Report | Answer]:
        """The routed messages that have reached this robot since the last call."""
        delivered, self._loopback = self._loopback, []
        return delivered

    def flush(self) -> dict[int, list[Note]]:
        """The notes since the last call, by neighbour."""
        notes, self._outgoing = self._outgoing, defaultdict(list)
        return notes

    def _forward(self, message: Report | Answer) -> None:
        self._held.pop(message.topic, None)
        if message.destination == self.robot:
            self._loopback.append(message)
        elif self.topology is not None and message.destination in self.topology.members:
            self.tell(self.topology.next_hop[message.destination], message)
        elif self.topology is None:
            self._held[message.topic] = message

    def _update_alive(self, heard: set[int]) -> bool:
        for peer, quiet in self._quiet_rounds.items():
            self._quiet_rounds[peer] = 0 if peer in heard else quiet + 1
        before = self.alive
        self.alive = frozenset(
            p for p, quiet in self._quiet_rounds.items() if quiet < self.patience
        )
        return self.alive != before

    def _learn(self, roster: Roster, source: int | None = None) -> bool:
        known = self._rosters.get(roster.origin)
        if known is not None and known.stamp >= roster.stamp:
            return False
        self._rosters[roster.origin] = roster
        if known is not None and known.joined != roster.joined and roster.origin in self._peers:
            # A neighbour that begins again in another frame needs the rosters anew.
            self._outgoing[roster.origin] += self._rosters.values()
        # The origin's own neighbours get the roster from the origin itself.
        informed = {source, roster.origin} | (set() if source is None else roster.peers)
        for peer in self._peers - informed:
            self.tell(peer, roster)
        return True
