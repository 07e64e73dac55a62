"""The sending half of a channel: cut parcels into pieces, and repeat those that were lost."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from deepcord.network.wire import MOST_BYTES, Piece
from deepcord.network.wire.datagram import RECEIPT_SPAN

# By a parcel's size: the shorter it is, the more often a repeat is cheaper than waiting.
_EAGER_REPEATS = ((1400, 4), (MOST_BYTES, 2))
_THIN_EAGER_REPEATS = ((256, 4),)
_PAUSES = (1, 1, 1, 2, 4, 8)
LONGEST_PAUSE = _PAUSES[-1]


@dataclass(eq=False, slots=True)
class Unconfirmed:
    """A piece, and the packet and the turn that last carried it.

    `losses` counts those of its `repeats` that followed the proof of a loss.
    """

    piece: Piece
    eager_repeats: int
    sequence: int = 0
    repeats: int = -1
    turn: int = 0
    losses: int = 0

    def sent(self, sequence: int, turn: int, heard: int) -> None:
        self.losses += 0 < self.sequence <= heard
        self.sequence, self.repeats, self.turn = sequence, self.repeats + 1, turn

    def is_due(self, turn: int, heard: int, insistence: float) -> bool:
        """`insistence` copies count as one, and at 0 none goes without proof of a loss."""
        repeats = int(self.repeats / max(insistence, 1))
        rested = turn >= self.turn + _PAUSES[min(repeats, len(_PAUSES) - 1)]
        return rested and (self.sequence <= heard or self.repeats < insistence * self.eager_repeats)


class Outbox:
    """The parcels under way, by topic.

    A piece goes again once a later packet is known to have arrived without it, and the pause
    before that grows. A parcel of one piece does not wait for that proof at first: the quickest
    of a few copies comes much sooner than one. On a `thin` link, only the shortest do so.
    """

    def __init__(self, piece_bytes: int) -> None:
        self._piece_bytes = piece_bytes
        self._parcels: dict[Hashable, tuple[int, list[Unconfirmed]]] = {}
        self._next = self._expected = 0

    def __contains__(self, topic: Hashable) -> bool:
        return topic in self._parcels

    @property
    def floor(self) -> int:
        """The first piece of the oldest parcel under way."""
        return next(iter(self._parcels.values()), (self._next,))[0]

    @property
    def unconfirmed(self) -> list[Unconfirmed]:
        return [each for _, pieces in self._parcels.values() for each in pieces]

    def add(self, topic: Hashable, data: bytes, message: Any, thin: bool) -> list[Unconfirmed]:
        """Take a parcel in place of any other on its topic, and return its pieces."""
        size, first = self._piece_bytes, self._next
        eagerness = _THIN_EAGER_REPEATS if thin else _EAGER_REPEATS
        eager = next((count for most, count in eagerness if len(data) <= min(most, size)), 0)
        cuts = [data[start : start + size] for start in range(0, len(data) or 1, size)]
        pieces = [
            Unconfirmed(Piece(first + place, place, place == len(cuts) - 1, cut, message), eager)
            for place, cut in enumerate(cuts)
        ]
        self._parcels.pop(topic, None)
        self._parcels[topic], self._next = (first, pieces), first + len(pieces)
        return pieces

    def withdraw(self, topic: Hashable) -> None:
        self._parcels.pop(topic, None)

    def could_have(self, expected: int) -> bool:
        """Whether an honest receiver could be waiting for this piece."""
        return expected <= self._next

    def confirm(self, expected: int, beyond: int) -> None:
        self._expected = max(self._expected, expected)
        for topic, (first, pieces) in list(self._parcels.items()):
            if lacking := [
                each
                for each in pieces
                if (place := each.piece.number - expected) >= 0 and not beyond >> place & 1
            ]:
                self._parcels[topic] = first, lacking
            else:
                del self._parcels[topic]

    def due(self, turn: int, heard: int, insistence: float) -> list[Unconfirmed]:
        """The pieces to repeat, now that the neighbour has had the packet numbered `heard`."""
        # No receipt could have confirmed a piece beyond its span.
        known = max(self._expected, self.floor) + RECEIPT_SPAN
        return [
            each
            for each in self.unconfirmed
            if each.piece.number < known and each.is_due(turn, heard, insistence)
        ]
