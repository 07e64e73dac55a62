"""The codec: what crosses a link, as bytes. A message's size is the length of what it writes."""

from deepcord.network.wire.boundary import Boundary
from deepcord.network.wire.datagram import Datagram, Piece
from deepcord.network.wire.envelope import MOST_BYTES, Envelope
from deepcord.network.wire.fields import Fault, Layout, PacketError, Reader, Writer, require
from deepcord.network.wire.header import HEADER_BYTES, Header
from deepcord.network.wire.note import Note, decode, encode

__all__ = [
    "HEADER_BYTES",
    "MOST_BYTES",
    "Boundary",
    "Datagram",
    "Envelope",
    "Fault",
    "Header",
    "Layout",
    "Note",
    "PacketError",
    "Piece",
    "Reader",
    "Writer",
    "decode",
    "encode",
    "require",
]
