"""The 30 bytes that every packet begins with."""

import struct
import zlib
from dataclasses import dataclass
from enum import IntFlag

from deepcord.network.wire.fields import Fault, require

VERSION = 2
MOST_BYTES = 2**26
_FIELDS, _CHECKSUM = struct.Struct("<BB4sHH3s3sIIH"), struct.Struct("<I")
HEADER_BYTES = _FIELDS.size + _CHECKSUM.size


class Flag(IntFlag):
    """Why the sender has stopped, if it has."""

    NONE = 0
    FINISHED = 1  # It has taken all its rounds, or has converged.
    CONVERGED = 2
    LEAVING = 4  # It has stopped for another reason.
    GAVE_UP = 8  # That reason is a robot that stayed missing.


@dataclass(frozen=True)
class Header:
    """On the wire, a version comes before these fields, and the packet's CRC-32 after them.

    Attributes:
        team: a hash of the team's id and of the settings that its robots must share.
        incarnation: drawn anew whenever the sender starts.
        echo: the receiver's incarnation, as far as the sender knows it.
        sequence: counts the sender's packets on this link.
        stamp: the sender's round.
        spread: with CONVERGED, the number of hops within which the sender knows every robot to
            have converged, plus 1.
    """

    flags: Flag
    team: bytes
    sender: int
    receiver: int
    incarnation: bytes
    echo: bytes
    sequence: int
    stamp: int
    spread: int

    def before(self, body: bytes) -> bytes:
        """The whole packet."""
        fields = _FIELDS.pack(VERSION, *vars(self).values())
        return fields + _checksum(fields, body) + body

    @classmethod
    def split(cls, packet: bytes) -> tuple["Header", bytes]:
        """A packet's header and body, or `PacketError`."""
        require(len(packet) <= MOST_BYTES, Fault.OVERSIZED)
        require(len(packet) >= HEADER_BYTES)
        fields, body = packet[: _FIELDS.size], packet[HEADER_BYTES:]
        require(packet[_FIELDS.size : HEADER_BYTES] == _checksum(fields, body))
        version, flags, *rest = _FIELDS.unpack(fields)
        require(version == VERSION, Fault.OTHER_VERSION)
        require(flags < 2 * max(Flag))
        return cls(Flag(flags), *rest), body


def _checksum(fields: bytes, body: bytes) -> bytes:
    return _CHECKSUM.pack(zlib.crc32(body, zlib.crc32(fields)))
