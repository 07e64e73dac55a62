"""The 32 bytes that every packet begins with."""

import struct
import zlib
from dataclasses import astuple, dataclass
from enum import IntFlag

from deepcord.deployment.wire.fields import Fault, require
from deepcord.network.packets import HEADER_BYTES

VERSION = 2
MOST_BYTES = 2**26
_FIELDS, _CHECKSUM = struct.Struct("<BB4sHH3s3sIII"), struct.Struct("<I")


class Flag(IntFlag):
    """A packet without BODY is a beacon: a header and nothing else."""

    NONE = 0
    BODY = 1
    ASKING = 2  # The sender is waiting for the receiver's packet.
    SKIPPED = 4  # The sender has no packet for the round that it was asked for.
    FINISHED = 8  # It has taken all its rounds, or has converged.
    CONVERGED = 16
    LEAVING = 32  # It has stopped for another reason.
    GAVE_UP = 64  # That reason is a robot that stayed missing.


@dataclass(frozen=True)
class Header:
    """On the wire, a version comes before these fields, and the packet's CRC-32 after them.

    Attributes:
        team: a hash of the team's id and of the settings that its robots must share.
        incarnation: drawn anew whenever the sender starts.
        echo: the receiver's incarnation, as far as the sender knows it.
        sequence: counts the sender's packets on this link.
        stamp: the sender's round.
        epoch: how many team-wide corrections its poses include. In a beacon with CONVERGED, the
            number of hops within which the sender knows every robot to have converged, plus 1.
    """

    flags: Flag
    team: bytes
    sender: int
    receiver: int
    incarnation: bytes
    echo: bytes
    sequence: int
    stamp: int
    epoch: int

    def before(self, body: bytes) -> bytes:
        """The whole packet."""
        fields = _FIELDS.pack(VERSION, *astuple(self))
        return fields + _CHECKSUM.pack(zlib.crc32(body, zlib.crc32(fields))) + body

    @classmethod
    def split(cls, packet: bytes) -> tuple["Header", bytes]:
        """A packet's header and body, or `PacketError`."""
        require(len(packet) <= MOST_BYTES, Fault.OVERSIZED)
        require(len(packet) >= HEADER_BYTES)
        fields, body = packet[: _FIELDS.size], packet[HEADER_BYTES:]
        (checksum,) = _CHECKSUM.unpack_from(packet, _FIELDS.size)
        require(checksum == zlib.crc32(body, zlib.crc32(fields)))
        version, flags, *rest = _FIELDS.unpack(fields)
        require(version == VERSION, Fault.OTHER_VERSION)
        require(flags < 2 * max(Flag) and (flags & Flag.BODY or not body))
        return cls(Flag(flags), *rest), body
