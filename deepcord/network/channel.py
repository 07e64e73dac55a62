"""One end of a link that may lose, repeat and reorder packets, and that limits their size."""

from collections import deque
from collections.abc import Hashable
from typing import Any

from deepcord.network.inbox import Decoder, Inbox
from deepcord.network.outbox import LONGEST_PAUSE, Outbox, Unconfirmed
from deepcord.network.wire import HEADER_BYTES, MOST_BYTES, Datagram, Note, Piece, encode, require
from deepcord.network.wire.datagram import HEARD_MODULUS, MOST_PIECE_OVERHEAD, MOST_RECEIPT_BYTES

WINDOW = 64
_LOCKSTEP_WINDOW = 4
# The longer the lag, the later comes the proof of a loss, and the more copies are worth sending.
_PLAIN_LAG, _LAG_A_COPY, _MOST_INSISTENCE = 8, 3, 4
# A boundary in more pieces than this would seldom arrive whole unless it is mended.
_MOST_UNMENDED_PIECES = 3
_BLOCKED_LOSSES = 12
_BOUNDARY = "boundary"


class Channel:
    """Gets the newest note of every topic across, and the newest boundary.

    In lockstep nothing is replaced once it is under way, and all arrives in order, so a round's
    boundary shows that its notes are in.

    Attributes:
        thin: whether the link's rate is limited, so that needless copies would hold others up.
        lossy: in lockstep, whether short parcels are repeated without proof of a loss.
    """

    def __init__(self, lockstep: bool, mtu: int | None, thin: bool = False) -> None:
        self._lockstep, self.thin = lockstep, thin
        self._room = (mtu or MOST_BYTES) - HEADER_BYTES - MOST_RECEIPT_BYTES
        self._outbox = Outbox(self._room - MOST_PIECE_OVERHEAD)
        self._inbox = Inbox(lockstep)
        self._unsent: dict[Hashable, Note] = {}
        self._turn = self._sequence = self._heard = self._echoed = self._overtaken = 0
        self._unechoed: deque[int] = deque()
        self._mending = self.lossy = False

    @property
    def lag(self) -> int:
        """How many boundaries have been sent since the last packet that is known to have come."""
        return len(self._unechoed)

    @property
    def wants_boundary(self) -> bool:
        if self._lockstep:
            return self.lag < _LOCKSTEP_WINDOW
        return self.lag < WINDOW and not (self._mending and _BOUNDARY in self._outbox)

    @property
    def is_confirmed(self) -> bool:
        """Whether every piece that was sent is known to have come."""
        return not self._outbox.unconfirmed

    @property
    def blocked(self) -> bool:
        """Whether a piece is lost again and again, while other packets get through."""
        return any(each.losses >= _BLOCKED_LOSSES for each in self._outbox.unconfirmed)

    def post(self, note: Note) -> None:
        self._unsent[note.topic] = note

    def pause(self) -> None:
        """Let the time pass for which any piece rests between its repeats."""
        self._turn += LONGEST_PAUSE

    def flush(self, boundary: tuple[bytes, Any] | None = None) -> list[Datagram]:
        """One turn's packets, at least one. `boundary` is its bytes, and what they stand for."""
        self._turn += 1
        fresh: list[Unconfirmed] = []
        parcels: list[tuple[Hashable, bytes, Any]] = []
        if boundary is not None or (not self._lockstep and self.lag < WINDOW):
            parcels = [(topic, encode(note), note) for topic, note in self._unsent.items()]
            self._unsent.clear()
        parcels += [] if boundary is None else [(_BOUNDARY, *boundary)]
        for topic, _, _ in parcels:
            self._outbox.withdraw(topic)
        again = self._outbox.due(self._turn, self._echoed, self._insistence())
        for topic, data, message in parcels:
            name = object() if self._lockstep else topic
            pieces = self._outbox.add(name, data, message, self.thin)
            fresh += pieces
            if topic is _BOUNDARY:
                self._mending = len(pieces) > _MOST_UNMENDED_PIECES
        datagrams = self._packed(again + fresh)
        if boundary is not None:
            self._unechoed.append(self._sequence)
        return datagrams

    def open(self, datagram: Datagram, decode: Decoder | None = None) -> list[Any]:
        """The messages that a packet completes. On `PacketError` nothing changes."""
        require(self._outbox.could_have(datagram.expected))
        messages = self._inbox.take(datagram, decode)
        if datagram.sequence < self._heard:
            self._overtaken = self._turn
        self._heard = max(self._heard, datagram.sequence)
        self._outbox.confirm(datagram.expected, datagram.beyond)
        echoed = self._sequence - (self._sequence - datagram.heard) % HEARD_MODULUS
        self._echoed = max(self._echoed, echoed)
        while self._unechoed and self._unechoed[0] <= self._echoed:
            self._unechoed.popleft()
        return messages

    def _insistence(self) -> float:
        if self._lockstep:
            return self.lossy
        if self._turn - self._overtaken > WINDOW:
            # Where packets keep their order the lag may be a queue, which copies would lengthen.
            return 1
        return min(max((self.lag - _PLAIN_LAG) / _LAG_A_COPY, 1), _MOST_INSISTENCE)

    def _packed(self, pieces: list[Unconfirmed]) -> list[Datagram]:
        loads: list[list[Piece]] = [[]]
        room = self._room
        for each in pieces:
            size = len(each.piece.data) + MOST_PIECE_OVERHEAD
            if size > room:
                loads.append([])
                room = self._room
            room -= size
            loads[-1].append(each.piece)
            each.sent(self._sequence + len(loads), self._turn, self._echoed)
        receipt = self._heard % HEARD_MODULUS, self._inbox.expected, self._inbox.beyond
        floor, first = 0 if self._lockstep else self._outbox.floor, self._sequence + 1
        self._sequence += len(loads)
        return [Datagram(number, *receipt, floor, load) for number, load in enumerate(loads, first)]
