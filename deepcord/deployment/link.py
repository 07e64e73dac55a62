"""One robot's end of its link to a neighbour: who is there, and what has come from it."""

import math
from functools import partial
from typing import NamedTuple

from deepcord.deployment.settings import Settings
from deepcord.network.channel import Channel
from deepcord.network.pacer import Pacer
from deepcord.network.rate import NO_STAMP, RateEstimator
from deepcord.network.wire import (
    Boundary,
    Datagram,
    Fault,
    Flag,
    Header,
    Layout,
    Note,
    Reader,
    decode,
    require,
)
from deepcord.network.wire.envelope import ReplayWindow

NOBODY = bytes(3)
# More boundaries than this on their way would only queue up in a slow radio.
MOST_LAG = 16
_WINDOW, _MOST_HELD, _LIVES_IN_FLIGHT = 1024, 4096, 4
_STARVED_PACKETS, _STARVED_ROUNDS, _SHUNNED_PACKETS = 100, 200, 8
_MOST_LEAP, _MOST_STAMP = 2**21, 2**30


def following(incarnation: bytes, lives: int = 1) -> bytes:
    """The incarnation that comes `lives` later. Counting up lets late packets be told apart."""
    return ((int.from_bytes(incarnation) - 1 + lives) % (2**24 - 1) + 1).to_bytes(3)


class Outgoing(NamedTuple):
    """A payload, its sequence number or 0, and whether it goes between rounds."""

    payload: bytes
    sequence: int
    idle: bool


class Link:
    """Accepts each of one neighbour's packets once, and only those of the present run.

    An incarnation is the number that a robot takes each time it starts. A packet counts only if it
    echoes this robot's, so no recording of an earlier run does. Within a run, sequence numbers
    catch repeats. Incarnations are learned from greetings, which are headers alone.

    Attributes:
        incarnation: the neighbour's, or NOBODY until it has answered.
        stamp: the latest round that it has named.
        ending: the flags by which it has said that it stopped.
        spread: how far it knows the verdict to have spread, as in `Header`.
        quiet_steps: this robot's steps since the last piece from it.
        told: the round of the last boundary that it was sent.
        solving: whether it has sent more than receipts in this incarnation.
        gap: whether it is owed a receipt at once: since the last packet to it, one of its own has
            been missed, or has come while both robots may be waiting for a first report.
    """

    def __init__(self, identity: Header, layout: Layout, settings: Settings, mtu: int) -> None:
        """`identity` has the fields that all outgoing headers share. `mtu` is the channel's."""
        self._identity, self._layout, self._lockstep = identity, layout, settings.lockstep
        self._retired: set[bytes] = set()
        self._bandwidth = settings.bandwidth
        self._meet(NOBODY, Channel(settings.lockstep, mtu))

    def _meet(self, incarnation: bytes, channel: Channel) -> None:
        self.incarnation, self.channel = incarnation, channel
        self.pacer = Pacer[Outgoing](self._bandwidth)
        self.estimator, self._arrival = RateEstimator(self._bandwidth), NO_STAMP
        self._adjust()
        self.stamp = self.quiet_steps = self.spread = 0
        self.ending, self.told = Flag.NONE, -math.inf
        self.solving = self.gap = False
        self._held: list[Note | Boundary] = []
        self._seen = ReplayWindow(_WINDOW)
        self._boundary_stamp = self._packets_since_boundary = self._shunned = self._date = 0

    @property
    def blocked(self) -> bool:
        """Whether short packets get through and long ones do not, in either direction."""
        behind = self.stamp - self._boundary_stamp > _STARVED_ROUNDS
        return self.channel.blocked or (behind and self._packets_since_boundary > _STARVED_PACKETS)

    @property
    def mistaken(self) -> bool:
        """Whether only a life that counts as over still speaks, as a very late packet can cause."""
        return self._shunned >= _SHUNNED_PACKETS

    @property
    def lacks_verdict(self) -> bool:
        """Whether it has said more than a greeting, and never that it holds the verdict."""
        return self._seen.newest > 0 and not self.spread

    def greeting(self, stamp: int, echo: bytes = NOBODY) -> bytes:
        return self._header(Flag.NONE, echo, 0, stamp, 0).before(b"")

    def wrap(self, datagram: Datagram, flags: Flag, stamp: int, spread: int) -> bytes:
        header = self._header(flags, self.incarnation, datagram.sequence, stamp, spread)
        return header.before(datagram.encode())

    def sent(self, sequence: int, size: int, now: float) -> None:
        if sequence:
            self.estimator.sent(sequence, size, now)

    def accept(self, header: Header, data: bytes, round_: int, now: float, arrival: int) -> bool:
        """Take in a packet with its `arrival_stamp`, or raise `PacketError` and change nothing.

        False for a greeting from a neighbour that has yet to learn this robot's incarnation.
        """
        known = header.incarnation == self.incarnation
        require(header.incarnation != NOBODY and bool(header.sequence) == bool(data))
        self._shunned += header.incarnation in self._retired
        require(header.incarnation not in self._retired, Fault.REPLAYED)
        if header.echo != self._identity.incarnation:
            require(not data and header.echo == NOBODY, Fault.REPLAYED)
            return False
        require(header.stamp <= min(round_ + _MOST_LEAP, _MOST_STAMP))
        channel, messages = self.channel if known else self.channel.renewed(), []
        if data:
            require(not known or header.sequence not in self._seen, Fault.REPLAYED)
            require(not known or len(self._held) < _MOST_HELD, Fault.OVERSIZED)
            datagram = Datagram.read(Reader(data, self._layout, header.stamp), header.sequence)
            decoder = partial(decode, layout=self._layout, stamp=header.stamp)
            messages = channel.open(datagram, decoder)
        if not known:
            lives = range(1, _LIVES_IN_FLIGHT)
            self._retired |= {self.incarnation, *(following(header.incarnation, -n) for n in lives)}
            self._meet(header.incarnation, channel)
        self.stamp = max(self.stamp, header.stamp)
        if data:
            self._record(header, arrival)
            self.estimator.arrived(channel.echoed_by(datagram), header.arrival, now)
            self._adjust()
            self._held += messages
            self.quiet_steps *= not datagram.pieces
            self.gap |= bool(datagram.pieces) and self.estimator.ahead
            self.solving |= bool(datagram.pieces)
            self._packets_since_boundary += bool(datagram.pieces)
            self._shunned = 0
        if any(isinstance(message, Boundary) for message in messages):
            self._boundary_stamp, self._packets_since_boundary = header.stamp, 0
        return True

    def holds(self, round_: int) -> bool:
        """Whether the boundary of this round, or of a later one, has come and was not yet taken."""
        return any(isinstance(each, Boundary) and each.stamp >= round_ for each in self._held)

    def take(self, until: float = math.inf) -> list[Note | Boundary] | None:
        """Remove the messages of the rounds up to `until`. None if nothing at all has come."""
        count, heard = len(self._held), not self.quiet_steps
        if self._lockstep:
            # A round's notes come before its boundary.
            due = [isinstance(each, Boundary) and each.stamp <= until for each in self._held]
            count = max((place + 1 for place, is_due in enumerate(due) if is_due), default=0)
            heard = count > 0
        taken, self._held = self._held[:count], self._held[count:]
        self.quiet_steps += 1
        return taken if heard else None

    def dated(self, stamp: int, round_: int) -> int:
        """The round from which a free-running neighbour's boundary counts, when taken in `round_`.

        A Lamport clock shows a link's whole round trip to the robot that is ahead, and none of it
        to the other, which would then step as if nothing were late. So each counts at least half.
        """
        if half_trip := min(self.channel.lag, MOST_LAG) // 2:
            stamp = min(stamp, round_ - half_trip)
        self._date = max(self._date, stamp)
        return self._date

    def _header(self, flags: Flag, echo: bytes, sequence: int, stamp: int, spread: int) -> Header:
        own = self._identity
        route = own.sender, own.receiver, own.incarnation, echo
        return Header(flags, *route, sequence, stamp, spread, self._arrival)

    def _adjust(self) -> None:
        self.pacer.adjust(self.estimator.rate, self.estimator.resume)
        self.channel.thin = self.estimator.rate is not None

    def _record(self, header: Header, arrival: int) -> None:
        if header.sequence > self._seen.newest:
            self._arrival = arrival
        self.gap |= header.sequence > self._seen.newest + 1
        self._seen.add(header.sequence)
        self.ending |= header.flags
        if Flag.CONVERGED in header.flags:
            self.spread = max(self.spread, header.spread)
