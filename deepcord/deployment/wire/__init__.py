"""Packets as bytes: little-endian, and exactly as long as the simulator counts them."""

from deepcord.deployment.wire.body import Body, decode_body, encode_body
from deepcord.deployment.wire.fields import Fault, Layout, PacketError
from deepcord.deployment.wire.header import MOST_BYTES, Flag, Header

__all__ = [
    "MOST_BYTES",
    "Body",
    "Fault",
    "Flag",
    "Header",
    "Layout",
    "PacketError",
    "decode_body",
    "encode_body",
]
