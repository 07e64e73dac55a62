"""What follows a packet's header: a receipt, and pieces of parcels."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from deepcord.network.wire.fields import Reader, Writer, require

RECEIPT_SPAN, HEARD_MODULUS = 256, 2**16
# Of fixed width, so that a lockstep robot's bytes do not depend on when its packets arrive.
_RECEIPT = struct.Struct("<HI")


class Piece(NamedTuple):
    """A parcel is one encoded message, cut into pieces that are numbered in a row.

    Attributes:
        place: how many pieces of its parcel come before it.
        message: in the simulator, which need not decode it, what the parcel holds.
    """

    number: int
    place: int
    last: bool
    data: bytes
    message: Any = None


class Datagram(NamedTuple):
    """One packet of a link.

    Attributes:
        sequence: counts the sender's packets. It travels in the header.
        heard: the highest sequence that the sender has received, modulo HEARD_MODULUS.
        expected: the first piece that the sender still lacks.
        beyond: bit k says that it has the piece `expected + k`, for k below RECEIPT_SPAN.
        floor: the sender will not repeat any piece before this one.
    """

    sequence: int
    heard: int
    expected: int
    beyond: int
    floor: int
    pieces: Sequence[Piece]

    def encode(self) -> bytes:
        writer = Writer()
        writer.data += _RECEIPT.pack(self.heard, self.expected)
        writer.blob(self.beyond.to_bytes((self.beyond.bit_length() + 7) // 8, "little"))
        writer.counts(self.floor)
        for piece in self.pieces:
            writer.counts(piece.number - self.floor, 2 * piece.place + piece.last)
            writer.blob(piece.data)
        return bytes(writer.data)

    @classmethod
    def read(cls, reader: Reader, sequence: int) -> "Datagram":
        heard, expected = _RECEIPT.unpack(reader.take(_RECEIPT.size))
        beyond = int.from_bytes(reader.blob(RECEIPT_SPAN // 8), "little")
        floor, pieces = reader.count(), []
        while not reader.exhausted:
            number, (place, last) = floor + reader.count(), divmod(reader.count(), 2)
            require(place <= number)
            pieces.append(Piece(number, place, bool(last), reader.blob()))
        return cls(sequence, heard, expected, beyond, floor, pieces)


_MOST = 2**32 - 1
_FULLEST = Datagram(0, 0, 0, 2**RECEIPT_SPAN - 1, _MOST, ())
MOST_RECEIPT_BYTES = len(_FULLEST.encode())
# Three more bytes are for the length of a long piece.
MOST_PIECE_OVERHEAD = (
    len(_FULLEST._replace(pieces=[Piece(2 * _MOST, 2**20, True, b"")]).encode()) + 3
) - MOST_RECEIPT_BYTES
