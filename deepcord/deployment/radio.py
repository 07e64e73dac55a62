"""All of a robot's links: greeting, asking again, and deciding who is worth waiting for."""

import math
import secrets
from collections import Counter
from collections.abc import Callable, Mapping

from deepcord.deployment.link import NOBODY, Link, following
from deepcord.deployment.settings import Settings
from deepcord.deployment.wire import Body, Fault, Flag, Header, Layout, PacketError, encode_body
from deepcord.deployment.wire.fields import require

_BEACON_INTERVAL = 0.5
# Well inside the router's patience, so that slowness never passes for silence.
_MOST_LEAD = 8


class Radio:
    """Turns bodies into packets and back, and keeps count.

    Attributes:
        round: the robot's round, which beacons carry.
        ending: the flags that say why the robot has stopped, if it has.
        spread: with CONVERGED, how far it knows the verdict to have spread.
        restarted: neighbours that have come with a new incarnation. The reader clears it.
    """

    def __init__(
        self,
        robot: int,
        tag: bytes,
        layouts: Mapping[int, Layout],
        settings: Settings,
        clock: Callable[[], float],
    ) -> None:
        self._robot, self._tag, self._layouts = robot, tag, layouts
        self._settings, self._clock = settings, clock
        self._incarnation = (1 + secrets.randbelow(2**24 - 1)).to_bytes(3)
        self.round = 0
        self.renew()
        self.dropped: Counter[Fault] = Counter()
        self.bytes_sent = 0
        self._outbox: list[tuple[int, bytes]] = []

    def renew(self) -> None:
        """Become a robot that the neighbours have never met, as a restart would."""
        self._incarnation = incarnation = following(self._incarnation)
        self.links = {
            peer: Link(
                Header(Flag.NONE, self._tag, self._robot, peer, incarnation, NOBODY, 0, 0, 0),
                layout,
            )
            for peer, layout in self._layouts.items()
        }
        self.ending, self.spread = Flag.NONE, 0
        self.restarted: set[int] = set()
        self._spoke = -math.inf

    @property
    def newest(self) -> int:
        """The latest round that any neighbour has named."""
        return max((link.stamp for link in self.links.values()), default=0)

    def open(self) -> None:
        """Start the neighbours' time to answer."""
        for link in self.links.values():
            link.heard = self._clock()

    def silent(self, peer: int) -> bool:
        link = self.links[peer]
        return Flag.LEAVING in link.ending or self._clock() - link.heard > self._settings.patience

    def strangers(self) -> list[int]:
        """The neighbours that have not answered yet, and still may."""
        links = self.links.items()
        return [
            peer for peer, link in links if link.incarnation == NOBODY and not self.silent(peer)
        ]

    def awaited(self) -> list[int]:
        """The neighbours without whose packet the next round must not be taken."""
        return [p for p, link in self.links.items() if self._lacks(link) and not self.silent(p)]

    def receive(self, packet: bytes) -> bool:
        try:
            header, data = Header.split(packet)
            require(header.team == self._tag, Fault.OTHER_TEAM)
            require(header.receiver == self._robot and header.sender in self.links)
            self._accept(header, data)
        except PacketError as error:
            self.dropped[error.fault] += 1
            return False
        return True

    def send(self, bodies: Mapping[int, Body]) -> None:
        for peer, body in bodies.items():
            link = self.links[peer]
            # In lockstep a neighbour is at most one round behind.
            link.sent = {
                stamp: kept for stamp, kept in link.sent.items() if stamp >= body.stamp - 1
            }
            link.sent[body.stamp] = body.epoch, encode_body(body, self._layouts[peer].group)
            if link.incarnation == NOBODY:
                self._beacon(peer)
            else:
                self._post(peer, body.stamp)
        self._spoke = self._clock()

    def call(self, awaited: list[int], at_once: bool = False) -> None:
        """If nothing was sent for a while, show that the robot is alive, and ask the `awaited`."""
        if at_once or self._clock() - self._spoke >= _BEACON_INTERVAL:
            self._spoke = self._clock()
            for peer, link in self.links.items():
                self._beacon(peer, Flag.ASKING if peer in awaited else Flag.NONE)
                # The last body may hold the leader's verdict for that neighbour.
                if self.spread and not link.ending and link.incarnation != NOBODY:
                    self._post(peer, self.round)

    def flush(self) -> list[tuple[int, bytes]]:
        packets, self._outbox = self._outbox, []
        self.bytes_sent += sum(len(packet) for _, packet in packets)
        return packets

    def _lacks(self, link: Link) -> bool:
        if not self._settings.lockstep:
            return link.quiet_steps >= _MOST_LEAD and not link.inbox and not link.ending
        # A robot that converges still sends that round's packet, and one out of rounds does not.
        over = link.ending and self.round >= link.stamp + (Flag.CONVERGED in link.ending)
        here = any(body.stamp == self.round for body in link.inbox)
        return not (here or over or self.round < link.resumes)

    def _accept(self, header: Header, data: bytes) -> None:
        peer, link = header.sender, self.links[header.sender]
        before = link.incarnation
        if not link.accept(header, data, self.round):
            self._outbox.append((peer, link.wrap(Flag.NONE, self.round, echo=header.incarnation)))
            return
        link.heard = self._clock()
        if link.incarnation != before:
            if before != NOBODY:
                self.restarted.add(peer)
            self._beacon(peer)
        if Flag.ASKING in header.flags and link.sent:
            wanted = header.stamp if self._settings.lockstep else max(link.sent)
            if wanted in link.sent:
                self._post(peer, wanted)
            elif wanted < self.round:
                self._beacon(peer, Flag.SKIPPED)

    def _post(self, peer: int, stamp: int) -> None:
        link = self.links[peer]
        ending = self.ending if stamp == self.round else Flag.NONE
        self._outbox.append((peer, link.wrap(Flag.BODY | ending, stamp, *link.sent[stamp])))

    def _beacon(self, peer: int, flags: Flag = Flag.NONE) -> None:
        # A neighbour that restarts must learn of every round that it used before.
        stamp = self.round if self._settings.lockstep else max(self.round, self.newest)
        self._outbox.append((peer, self.links[peer].wrap(flags | self.ending, stamp, self.spread)))
