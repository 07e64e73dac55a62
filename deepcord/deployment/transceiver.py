"""All of a robot's links: greeting, sending, and deciding who is worth waiting for."""

import math
import secrets
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from deepcord import choices
from deepcord.deployment.attendance import Attendance
from deepcord.deployment.link import MOST_LAG, NOBODY, Link, Outgoing, following
from deepcord.deployment.settings import Settings
from deepcord.errors import require_count
from deepcord.network import NOTHING, Packets
from deepcord.network.rate import arrival_stamp
from deepcord.network.wire import Envelope, Fault, Flag, Header, PacketError, require
from deepcord.network.wire.envelope import PLAIN_OVERHEAD
from deepcord.robot.refining.codec import Codec

_BEACON_INTERVAL, _WAITING_INTERVAL = 0.5, 0.25
# Well inside the router's patience, so that slowness never passes for silence.
_MOST_LEAD = 8
# In rounds. Even on a perfect link, a receipt comes no sooner.
_USUAL_LAG = 2


class Transceiver:
    """Turns the solver's packets into bytes and back, and keeps count.

    Attributes:
        round: the robot's round, which every header carries.
        ending: the flags that say why the robot has stopped, if it has.
        spread: with CONVERGED, how far it knows the verdict to have spread.
        restarted: neighbours that have come with a new incarnation. The reader clears it.
        looked: when the robot last had all packets that had come. Its owner sets it.
        idle_bytes: those of `bytes_sent` that went between rounds, to greet, confirm or repeat.
    """

    def __init__(
        self,
        robot: int,
        envelope: Envelope,
        codec: Codec,
        settings: Settings,
        clock: Callable[[], float],
    ) -> None:
        self._robot, self._envelope, self._codec = robot, envelope, codec
        # A channel leaves room for the plain envelope only.
        extra = envelope.overhead - PLAIN_OVERHEAD
        require_count("with a secret, mtu", settings.mtu, choices.LEAST_MTU + extra)
        self._channel_mtu = settings.mtu - extra
        self._settings, self._clock = settings, clock
        self._incarnation = (1 + secrets.randbelow(2**24 - 1)).to_bytes(3)
        self.attendance = Attendance(codec.layouts, settings.patience, clock)
        self.round = self.bytes_sent = self.idle_bytes = 0
        self.dropped: Counter[Fault] = Counter()
        self._replies: list[tuple[int, Outgoing]] = []
        self.looked = -math.inf
        self.renew()

    def renew(self) -> None:
        """Become a robot that the neighbours have never met, as a restart would."""
        self._incarnation = incarnation = following(self._incarnation)
        self.links = {}
        for peer, layout in self._codec.layouts.items():
            identity = Header(Flag.NONE, self._robot, peer, incarnation, NOBODY, 0, 0)
            self.links[peer] = Link(identity, layout, self._settings, self._channel_mtu)
            self._codec.forget(peer)
        self.ending, self.spread = Flag.NONE, 0
        self.restarted: set[int] = set()
        self._spoke = -math.inf
        self._packets: Packets | None = None

    @property
    def newest(self) -> int:
        """The latest round that any neighbour has named."""
        return max((link.stamp for link in self.links.values()), default=0)

    @property
    def busy(self) -> bool:
        """Whether packets are being held back to the bandwidth."""
        return any(link.pacer.busy for link in self.links.values())

    def away(self, peer: int) -> bool:
        return Flag.LEAVING in self.links[peer].ending or self.attendance.away(peer)

    def silent(self, peer: int) -> bool:
        """Whether it has been away for so long that it is not waited for."""
        return Flag.LEAVING in self.links[peer].ending or self.attendance.lost(peer)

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
            if payload := self._envelope.open(packet):
                header, data = Header.split(payload)
                require(header.receiver == self._robot and header.sender in self.links)
                self._accept(header, data)
        except PacketError as error:
            self.dropped[error.fault] += 1
            return False
        return True

    def take(self, round_: int) -> Packets:
        """What has come for this round. In lockstep, that of later ones is held back."""
        until = round_ if self._settings.lockstep else math.inf
        taken = {peer: link.take(until) for peer, link in self.links.items()}
        arrivals = self._codec.arrivals({p: each for p, each in taken.items() if each is not None})
        if self._settings.lockstep:
            return arrivals
        stamped = zip(self.links.values(), arrivals.stamps.tolist(), strict=True)
        stamps = [each if each == NOTHING else link.dated(each, round_) for link, each in stamped]
        return replace(arrivals, stamps=np.array(stamps, dtype=np.int64))

    def send(self, packets: Packets) -> None:
        """Begin a round."""
        self._packets = packets
        for peer, link in self.links.items():
            for note in self._codec.notes(packets, peer):
                link.channel.post(note)
        # One that is away gets beacons, which cost less than boundaries.
        present = [peer for peer in self.links if not self.away(peer)]
        self._speak(present)
        self.call([], skipping=present)

    def call(self, awaited: list[int], at_once: bool = False, skipping: Iterable[int] = ()) -> None:
        """If nothing was sent for a while, show that the robot is alive, and what it lacks."""
        now, pause = self._clock(), _WAITING_INTERVAL if awaited else _BEACON_INTERVAL
        if self.ending:
            for link in self.links.values():
                link.take()
        due = {peer for peer in awaited if self.links[peer].gap or self.links[peer].channel.owes}
        if at_once or now - self._spoke >= pause:
            self._spoke, due = now, self.links.keys() - skipping
        self._speak([peer for peer in sorted(due) if at_once or not self.links[peer].pacer.busy])

    def flush(self) -> list[tuple[int, bytes]]:
        """The packets that may leave now. Those of a robot that is leaving cannot wait."""
        now, leaving = self._clock(), self._replies
        until = math.inf if Flag.LEAVING in self.ending else now
        for peer, link in self.links.items():
            leaving += [(peer, each) for each in link.pacer.release(until)]
        packets, self._replies = [], []
        for peer, (payload, sequence, idle) in leaving:
            packets.append((peer, packet := self._envelope.seal(payload)))
            self.links[peer].sent(sequence, len(packet), now)
            self.bytes_sent += len(packet)
            self.idle_bytes += len(packet) * idle
        return packets

    @property
    def _stamp(self) -> int:
        """A neighbour that restarts must learn of every round that it used before."""
        return self.round if self._settings.lockstep else max(self.round, self.newest)

    def _lacks(self, link: Link) -> bool:
        if not self._settings.lockstep:
            behind = link.quiet_steps >= _MOST_LEAD or link.channel.lag > MOST_LAG
            hasty = link.estimator.ahead and link.channel.lag > _USUAL_LAG
            return (behind or hasty) and not link.ending
        # A robot that converges still sends that round's packet, and one out of rounds does not.
        past = self.round >= link.stamp + (Flag.CONVERGED in link.ending)
        over = link.ending and (past or not link.solving)
        return not (over or link.holds(self.round))

    def _accept(self, header: Header, data: bytes) -> None:
        peer, link = header.sender, self.links[header.sender]
        before, now = link.incarnation, self._clock()
        if not link.accept(header, data, self.round, now, arrival_stamp(now, self.looked)):
            reply = link.greeting(self._stamp, header.incarnation)
            self._replies.append((peer, Outgoing(reply, 0, idle=True)))
            return
        if data or link.incarnation != before:
            self.attendance.hear(peer)
        if link.incarnation != before:
            self._codec.forget(peer)
            self.restarted |= {peer} if before != NOBODY else set()
            self._speak([peer])

    def _speak(self, peers: list[int]) -> None:
        """One turn of each of these links, with this round's boundary if that has yet to go."""
        boundaries, round_ = {}, 0
        if self._packets is not None and peers:
            round_ = int(self._packets.stamps[0])
            wanting = [peer for peer in peers if self._wants(peer, round_)]
            boundaries = self._codec.boundaries(self._packets, wanting)
        for peer in peers:
            link, boundary, stamp = self.links[peer], None, self._stamp
            if peer in boundaries:
                boundary, link.told = (boundaries[peer], None), round_
            payloads, link.gap = {0: link.greeting(stamp)}, False
            if link.incarnation != NOBODY:
                datagrams = link.channel.flush(boundary, self.away(peer))
                payloads = {
                    each.sequence: link.wrap(each, self.ending, stamp, self.spread)
                    for each in datagrams
                }
            for sequence, payload in payloads.items():
                size = len(payload) + self._envelope.overhead
                link.pacer.add(Outgoing(payload, sequence, boundary is None), size, self._clock())

    def _wants(self, peer: int, round_: int) -> bool:
        link = self.links[peer]
        ready = link.incarnation != NOBODY and not self.away(peer)
        return ready and link.told < round_ and link.channel.wants_boundary
