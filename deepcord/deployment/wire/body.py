"""What follows the header: boundary poses, perhaps their velocities, and then notes."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from deepcord.deployment.wire.fields import Layout, Reader, packed_floats, require
from deepcord.deployment.wire.notes import decode_notes, encode_notes
from deepcord.groups import Group
from deepcord.network import Note


@dataclass(frozen=True, eq=False)
class Body:
    """One link's part of `Packets`. The stamp and the epoch travel in the header."""

    stamp: int
    epoch: int
    poses: Tensor
    velocities: Tensor | None
    step: float
    notes: Sequence[Note]


def encode_body(body: Body, group: Group) -> bytes:
    motion = b""
    if body.velocities is not None:
        motion = packed_floats(body.velocities) + packed_floats(body.step)
    return packed_floats(group.pack(body.poses)) + motion + encode_notes(body.notes)


def decode_body(data: bytes, layout: Layout, stamp: int, epoch: int) -> Body:
    """Raises `PacketError` unless every field is one that the solver can take."""
    reader = Reader(data, layout, stamp)
    reader.check_rounds(epoch)
    poses, velocities, step = reader.poses(layout.nodes)[1], None, 1.0
    if layout.moving:
        velocities, step = reader.floats(layout.nodes, layout.group.dof), float(reader.floats(1))
        require(step > 0)
    return Body(stamp, epoch, poses, velocities, step, decode_notes(reader))
