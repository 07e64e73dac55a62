"""A session's way to one peer, over whatever robots relay for it."""

import math
from collections import deque

from deepcord.network.channel import Channel
from deepcord.network.wire import Datagram, Reader

# In seconds. A robot that waits says this often what it has, which shows the peer what was lost.
_RECEIPT_INTERVAL = 0.19
# Each silent interval makes the next one longer by this factor.
_BACKING_OFF = 1.2
_LONGEST_INTERVAL = 2.0


class PeerLink:
    """Parcels to and from one peer, each once and in order."""

    def __init__(self, mtu: int, now: float) -> None:
        self.channel, self.parcels = Channel(lockstep=True, mtu=mtu - 1, thin=True), deque[bytes]()
        self.unsent: list[Datagram] = []
        self.heard, self._spoke, self._interval = now, -math.inf, _RECEIPT_INTERVAL
        self.awaited = self._owes_receipt = False
        self._newest = 0

    @property
    def is_waiting(self) -> bool:
        return not self.channel.is_confirmed or (self.awaited and not self.parcels)

    def take(self, reader: Reader, sequence: int, now: float) -> None:
        (waiting,) = reader.flags(1)
        self.parcels += self.channel.open(Datagram.read(reader, sequence), bytes)
        self.heard, self._interval = now, _RECEIPT_INTERVAL
        self._owes_receipt |= waiting
        # The whole team waits for each packet that is lost, so a copy is then worth its bytes.
        self.channel.lossy |= sequence > self._newest + 1
        self._newest = max(self._newest, sequence)

    def say(self, parcel: bytes) -> None:
        self.unsent += self.channel.flush((parcel, None))

    def flush(self, now: float) -> list[tuple[int, bytes]]:
        """Numbered datagrams. Their first byte asks for an answer."""
        # A peer that owes nothing has no reason to speak, so that time is no silence.
        self.heard = self.heard if self.is_waiting else now
        due = self._owes_receipt or self.is_waiting
        if not self.unsent and due and now - self._spoke >= self._interval:
            self.unsent = self.channel.flush()
            self._interval = min(_BACKING_OFF * self._interval, _LONGEST_INTERVAL)
        datagrams, self.unsent = self.unsent, []
        if datagrams:
            self._spoke, self._owes_receipt = now, False
        return [(each.sequence, bytes([self.is_waiting]) + each.encode()) for each in datagrams]
