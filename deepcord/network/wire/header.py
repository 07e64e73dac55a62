"""What stands before a datagram, so that robots can relay it to the right session."""

import struct
from typing import NamedTuple

from deepcord.network.wire.envelope import PLAIN_OVERHEAD
from deepcord.network.wire.fields import Cursor

SESSION_BYTES = 4
MOST_HOPS = 127
# Every payload begins with its sender, and a digest of the records which that holds.
HEAD_BYTES = 5

# Of fixed width, so that the simulator can count a packet's bytes without building it.
_FIELDS = struct.Struct(f"<{SESSION_BYTES}sHHHIB")
# Of a packet with one datagram, in a team that has no secret. One byte says that a header follows.
HEADER_BYTES = PLAIN_OVERHEAD + HEAD_BYTES + 1 + _FIELDS.size


class Header(NamedTuple):
    """A datagram's way from `origin` to `destination`.

    Attributes:
        via: the robot that is to take it or pass it on.
        sequence: counts the origin's datagrams to that destination.
        waiting: whether the origin asks for an answer.
    """

    session: bytes
    origin: int
    destination: int
    via: int
    sequence: int
    hops: int
    waiting: bool

    def encode(self) -> bytes:
        return _FIELDS.pack(*self[:-2], 2 * self.hops + self.waiting)

    @classmethod
    def read(cls, cursor: Cursor) -> "Header":
        *fields, last = _FIELDS.unpack(cursor.take(_FIELDS.size))
        return cls._make([*fields, last // 2, bool(last % 2)])
