"""The receiving half of a channel: put parcels together, each once."""

from collections.abc import Callable
from typing import Any

from deepcord.network.wire import MOST_BYTES, Datagram, Fault, Piece, require
from deepcord.network.wire.datagram import RECEIPT_SPAN

# A parcel that its sender has replaced may still be completed by packets that come late.
_LATE_PIECES = 256
_MOST_AHEAD, _BYTES_TO_HOLD_A_PIECE = 2**20, 256

Decoder = Callable[[bytes], Any]


class Inbox:
    """Gives parcels out as they are completed, or if `ordered`, in the order that they were sent.

    Attributes:
        expected: the first piece that is still to come.
    """

    def __init__(self, ordered: bool) -> None:
        self._ordered = ordered
        self.expected = self._floor = self._held_bytes = 0
        # Bit k says that the piece numbered `_origin + k` has come.
        self._origin = self._seen = 0
        self._partial: dict[int, dict[int, Piece]] = {}
        self._early: dict[int, tuple[Any, int]] = {}

    @property
    def beyond(self) -> int:
        """As in `Datagram`."""
        return (self._seen >> self.expected - self._origin) % 2**RECEIPT_SPAN

    def take(self, datagram: Datagram, decode: Decoder | None) -> list[Any]:
        """The messages that are now due. On `PacketError`, from `decode` too, nothing changes."""
        reach = self.expected + _MOST_AHEAD
        require(datagram.floor < reach and all(piece.number < reach for piece in datagram.pieces))
        fresh = [piece for piece in datagram.pieces if self._is_new(piece.number)]
        grown: dict[int, dict[int, Piece]] = {}
        for piece in fresh:
            first = piece.number - piece.place
            grown.setdefault(first, dict(self._partial.get(first, ())))[piece.place] = piece
        held = self._held_bytes + sum(map(_weight, fresh))
        require(decode is None or held <= 2 * MOST_BYTES, Fault.OVERSIZED)
        done = {
            first: _opened(pieces, decode)
            for first, pieces in grown.items()
            if (last := pieces.get(len(pieces) - 1)) and last.last and max(pieces) < len(pieces)
        }

        self._partial |= grown
        self._held_bytes = held
        for first, message in done.items():
            self._early[first] = message, sum(map(_weight, self._partial.pop(first).values()))
        for piece in fresh:
            self._seen |= 1 << piece.number - self._origin
        self._advance(datagram.floor)
        due = sorted(first for first in self._early if not self._ordered or first < self.expected)
        released = [self._early.pop(first) for first in due]
        self._held_bytes -= sum(weight for _, weight in released)
        return [message for message, _ in released]

    def _is_new(self, number: int) -> bool:
        return number >= self._origin and not self._seen >> number - self._origin & 1

    def _advance(self, floor: int) -> None:
        self._floor = max(self._floor, floor)
        self.expected = max(self.expected, floor)
        run = self._seen >> self.expected - self._origin
        self.expected += (~run & run + 1).bit_length() - 1
        origin = max(self.expected - _LATE_PIECES, 0)
        self._seen, self._origin = self._seen >> origin - self._origin, origin
        for first in [first for first in self._partial if first < self._floor - _LATE_PIECES]:
            self._held_bytes -= sum(map(_weight, self._partial.pop(first).values()))


def _weight(piece: Piece) -> int:
    return len(piece.data) + _BYTES_TO_HOLD_A_PIECE


def _opened(pieces: dict[int, Piece], decode: Decoder | None) -> Any:
    if decode is None:
        return pieces[0].message
    return decode(b"".join(pieces[place].data for place in range(len(pieces))))
