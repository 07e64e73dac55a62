"""A session's way to one peer, over whatever robots relay for it."""

import math
from collections import deque
from dataclasses import dataclass
from functools import partial
from typing import Self

from deepcord.network.channel import Channel
from deepcord.network.wire import (
    Boundary,
    Datagram,
    Fault,
    Header,
    Layout,
    Note,
    Reader,
    Writer,
    decode,
    encode,
    require,
)
from deepcord.network.wire.envelope import ReplayWindow

# In seconds. A robot that waits says this often what it has, which shows the peer what was lost.
_RECEIPT_INTERVAL = 0.19
# Each silent interval makes the next one longer by this factor.
_BACKING_OFF = 1.2
_LONGEST_INTERVAL = 2.0
# Rounds without the peer's poses. Well inside the router's patience, so slowness is not silence.
_MOST_LEAD = 8
# More boundaries than this on their way would only queue up in a slow radio.
_MOST_LAG = 16
# No honest peer is so many rounds ahead, or leaves so many messages unread.
_MOST_LEAP = 2**16
_MOST_HELD = 4096
# A datagram that so many later ones have overtaken counts as a copy.
_MOST_LATE = 1024


@dataclass(frozen=True)
class Parcel(Note, kind=10):
    """Bytes that peers in lockstep trade before their rounds, or after them."""

    data: bytes

    def write(self, writer: Writer) -> None:
        writer.data += self.data

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(reader.rest())


class Link:
    """Messages to and from one peer, each once. In lockstep they are also in order.

    Attributes:
        layout: what the peer's messages must look like.
        heard: when its last datagram came.
        awaited: whether the robot cannot go on without it.
        newest, told: the rounds of the newest boundary from it and to it, or -1.
    """

    def __init__(self, layout: Layout, lockstep: bool, mtu: int, now: float) -> None:
        self.layout, self.lockstep = layout, lockstep
        self.channel, self.parcels = Channel(lockstep, mtu, thin=True), deque[bytes]()
        self._held: list[Note | Boundary] = []
        self._unsent: list[tuple[Datagram, bool]] = []
        self.heard, self._spoke, self._interval = now, -math.inf, _RECEIPT_INTERVAL
        self.awaited = self._owes_receipt = self._has_pieces = False
        self.newest = self.told = -1
        self._lead, self._seen, self._date = _MOST_LEAD, ReplayWindow(_MOST_LATE), 0

    @property
    def is_waiting(self) -> bool:
        return self.awaited or not self.channel.is_confirmed

    def receive(self, header: Header, data: bytes, round_: int, now: float) -> None:
        """Raises `PacketError`, and then nothing has changed."""
        require(header.sequence not in self._seen, Fault.REPLAYED)
        require(len(self._held) + len(self.parcels) < _MOST_HELD, Fault.OVERSIZED)
        datagram = Datagram.read(Reader(data, self.layout, 0), header.sequence)
        decoder = partial(decode, layout=self.layout, stamp=round_ + _MOST_LEAP)
        for message in self.channel.open(datagram, decoder):
            if isinstance(message, Parcel):
                self.parcels.append(message.data)
                continue
            self._held.append(message)
            if isinstance(message, Boundary):
                self.newest, self._lead = max(self.newest, message.stamp), 0
        self.heard, self._interval = now, _RECEIPT_INTERVAL
        self._owes_receipt |= header.waiting
        self._has_pieces |= bool(datagram.pieces)
        # In lockstep all wait for each packet that is lost, so a copy is worth its bytes.
        self.channel.lossy |= header.sequence > self._seen.newest + 1
        self._seen.add(header.sequence)

    def holds_up(self, round_: int) -> bool:
        """Whether this round must wait for the peer."""
        if self.lockstep:
            return self.newest < round_
        return self._lead >= _MOST_LEAD or self.channel.lag > _MOST_LAG

    def take(self, round_: int) -> list[Note | Boundary] | None:
        """Remove this round's messages. None if nothing has come since the last round."""
        count, heard = len(self._held), self._has_pieces or self.lockstep
        if self.lockstep:
            # A round's notes come before its boundary.
            due = [isinstance(each, Boundary) and each.stamp <= round_ for each in self._held]
            count = max((place + 1 for place, is_due in enumerate(due) if is_due), default=0)
        taken, self._held = self._held[:count], self._held[count:]
        self._lead, self._has_pieces = self._lead + 1, False
        return taken if heard else None

    def dated(self, stamp: int, round_: int) -> int:
        """The round from which a free-running peer's boundary counts, when taken in `round_`.

        A Lamport clock shows a link's whole round trip to the robot that is ahead, and none of it
        to the other, which would then step as if nothing were late. So each counts at least half.
        """
        if half_trip := min(self.channel.lag, _MOST_LAG) // 2:
            stamp = min(stamp, round_ - half_trip)
        self._date = max(self._date, stamp)
        return self._date

    def say(self, parcel: bytes) -> None:
        self._unsent += [(x, False) for x in self.channel.flush((encode(Parcel(parcel)), None))]

    def tell(self, round_: int, boundary: bytes | None) -> None:
        """One round's turn: the notes that were posted, and the boundary if there is room."""
        datagrams = self.channel.flush(None if boundary is None else (boundary, None))
        self._unsent += [(each, True) for each in datagrams]
        self.told = self.told if boundary is None else round_

    def flush(self, now: float) -> list[tuple[Datagram, bool]]:
        """The datagrams to send, each with whether it belongs to a round."""
        # A peer that owes nothing has no reason to speak, so that time is no silence.
        self.heard = self.heard if self.is_waiting else now
        due = self._owes_receipt or self.is_waiting
        if not self._unsent and due and now - self._spoke >= self._interval:
            self.channel.pause()
            self._unsent = [(each, False) for each in self.channel.flush()]
            self._interval = min(_BACKING_OFF * self._interval, _LONGEST_INTERVAL)
        datagrams, self._unsent = self._unsent, []
        if datagrams:
            self._spoke, self._owes_receipt = now, False
        return datagrams
