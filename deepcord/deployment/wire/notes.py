"""The notes of a packet as bytes. Each begins with a byte that names its kind."""

import struct
from collections.abc import Callable, Sequence
from enum import IntEnum

import torch

from deepcord.deployment.wire import messages
from deepcord.deployment.wire.fields import (
    PacketError,
    Reader,
    packed,
    packed_floats,
    packed_triangles,
    require,
)
from deepcord.network import NOTHING, Note
from deepcord.network.bulletin import Posting
from deepcord.network.messages import Answer, Envelope, Labels, Message, Receipt, Report, Roster
from deepcord.solvers.aligned.solver import UNPLACED, WORLD, Placement
from deepcord.solvers.robust.graduated import Weights
from deepcord.solvers.robust.odometry import Odometry


class _Kind(IntEnum):
    ROSTER = 1
    LABELS = 2
    REPORT = 3
    ANSWER = 4
    RECEIPT = 5
    PLACEMENT = 6
    EMPTY_POSTING = 7
    POSTING = 8
    ODOMETRY = 9
    WEIGHTS = 10


_KINDS = {Roster: _Kind.ROSTER, Labels: _Kind.LABELS, Report: _Kind.REPORT, Answer: _Kind.ANSWER}
_DECODERS: dict[int, Callable[[Reader], Message]] = {
    _Kind.ROSTER: messages.decode_roster,
    _Kind.LABELS: messages.decode_labels,
    _Kind.REPORT: messages.decode_report,
    _Kind.ANSWER: messages.decode_answer,
}
_KIND, _NUMBER = struct.Struct("<B"), struct.Struct("<I")
_PLACEMENT, _POSTING = struct.Struct("<h?"), struct.Struct("<Bii")
_MOST_INDEX = 2**31 - 1


def encode_notes(notes: Sequence[Note]) -> bytes:
    """A placement goes last, since it holds all the notes that follow it."""
    return b"".join(map(_encode, sorted(notes, key=lambda note: isinstance(note, Placement))))


def decode_notes(reader: Reader, placed: bool = False) -> list[Note]:
    """The notes from here to the end of the packet."""
    notes: list[Note] = []
    while not reader.exhausted:
        (kind,) = reader.fields(_KIND)
        if kind in _DECODERS:
            (number,) = reader.fields(_NUMBER)
            notes.append(Envelope(number, _DECODERS[kind](reader)))
        elif kind == _Kind.RECEIPT:
            (count,) = reader.fields(_NUMBER)
            notes.append(Receipt(tuple(reader.integers("u4", count, 0, 2**32).tolist())))
        elif kind in (_Kind.POSTING, _Kind.EMPTY_POSTING):
            notes.append(_decode_posting(reader, kind == _Kind.POSTING))
        elif kind == _Kind.PLACEMENT and not placed:
            frame, running = reader.fields(_PLACEMENT)
            require(WORLD <= frame < reader.layout.robots or frame == UNPLACED)
            notes.append(Placement(reader.stamp, frame, running, decode_notes(reader, placed=True)))
        else:
            raise PacketError
    return notes


def _encode(note: Note) -> bytes:
    match note:
        case Envelope(number, message):
            kind = _KINDS[type(message)]
            rest = _NUMBER.pack(number) + messages.encode_message(message)
        case Receipt(numbers):
            kind, rest = _Kind.RECEIPT, _NUMBER.pack(len(numbers)) + packed(numbers, "u4")
        case Placement(frame=frame, running=running, notes=notes):
            kind, rest = _Kind.PLACEMENT, _PLACEMENT.pack(frame, running) + encode_notes(notes)
        case Posting(topic=topic, seen=seen, version=version, content=content):
            kind = _Kind.EMPTY_POSTING if content is None else _Kind.POSTING
            rest = _POSTING.pack(topic, seen, version)
            rest += b"" if content is None else _encode(content)
        case Odometry():
            kind, rest = _Kind.ODOMETRY, _encode_odometry(note)
        case Weights(trust):
            kind, rest = _Kind.WEIGHTS, _NUMBER.pack(len(trust)) + packed(trust, "f4")
        case _:
            raise TypeError(f"a {type(note).__name__} has no wire format.")
    return _KIND.pack(kind) + rest


def _decode_posting(reader: Reader, filled: bool) -> Posting:
    topic, seen, version = reader.fields(_POSTING)
    reader.check_rounds(seen, version)
    require(min(seen, version) >= NOTHING)
    return Posting(topic, reader.stamp, seen, version, _decode_content(reader) if filled else None)


def _decode_content(reader: Reader) -> Note:
    (kind,), (count,) = reader.fields(_KIND), reader.fields(_NUMBER)
    if kind == _Kind.ODOMETRY:
        require(count == reader.layout.nodes)
        indices = torch.from_numpy(reader.integers("i4", 2 * count, 0, _MOST_INDEX))
        chains, steps = indices.view(2, count)
        poses = reader.poses(count)[1]
        return Odometry(reader.layout.group, chains, steps, poses, reader.symmetric(count, 2))
    require(kind == _Kind.WEIGHTS and count == reader.layout.edges)
    trust = reader.floats(count, dtype="f4").float()
    require(((trust >= 0) & (trust <= 1)).all())
    return Weights(trust)


def _encode_odometry(odometry: Odometry) -> bytes:
    return (
        _NUMBER.pack(len(odometry.chains))
        + packed(torch.cat([odometry.chains, odometry.steps]), "i4")
        + packed_floats(odometry.group.pack(odometry.poses))
        + packed_triangles(odometry.drift)
    )
