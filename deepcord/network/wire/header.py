"""The 21 bytes with which an agent's packet begins, inside its envelope."""

import struct
from dataclasses import dataclass
from enum import IntFlag

from deepcord.network.wire.envelope import PLAIN_OVERHEAD
from deepcord.network.wire.fields import require

_FIELDS = struct.Struct("<BHH3s3sIIH")
# With the envelope of a team that has no secret.
HEADER_BYTES = _FIELDS.size + PLAIN_OVERHEAD


class Flag(IntFlag):
    """Why the sender has stopped, if it has."""

    NONE = 0
    FINISHED = 1  # It has taken all its rounds, or has converged.
    CONVERGED = 2
    LEAVING = 4  # It has stopped for another reason.
    GAVE_UP = 8  # That reason is a robot that stayed missing.


@dataclass(frozen=True)
class Header:
    """Whom a packet is from and for, and where its sender stands.

    Attributes:
        incarnation: drawn anew whenever the sender starts.
        echo: the receiver's incarnation, as far as the sender knows it.
        sequence: counts the sender's packets on this link.
        stamp: the sender's round.
        spread: with CONVERGED, the number of hops within which the sender knows every robot to
            have converged, plus 1.
        arrival: without CONVERGED, and in the same two bytes, the `arrival_stamp` of the newest
            packet in the receipt.
    """

    flags: Flag
    sender: int
    receiver: int
    incarnation: bytes
    echo: bytes
    sequence: int
    stamp: int
    spread: int = 0
    arrival: int = 0

    def before(self, body: bytes) -> bytes:
        """The envelope's payload."""
        *fields, spread, arrival = vars(self).values()
        return _FIELDS.pack(*fields, spread if Flag.CONVERGED in self.flags else arrival) + body

    @classmethod
    def split(cls, payload: bytes) -> tuple["Header", bytes]:
        """A payload's header and body, or `PacketError`."""
        require(len(payload) >= _FIELDS.size)
        flags, *fields, last = _FIELDS.unpack_from(payload)
        require(flags < 2 * max(Flag))
        fields += (last, 0) if flags & Flag.CONVERGED else (0, last)
        return cls(Flag(flags), *fields), payload[_FIELDS.size :]
