"""The team's messages as bytes: rosters, labels, reports and answers."""

import struct

import numpy as np
import torch

from deepcord.deployment.wire.fields import (
    Reader,
    packed,
    packed_floats,
    packed_triangles,
    require,
)
from deepcord.network.messages import Answer, CoarseModel, Indices, Labels, Message, Report, Roster
from deepcord.solvers.team.voronoi import FAR, NO_CELL

_ROSTER = struct.Struct("<HIH?x")
_LABELS = struct.Struct("<BIII")
_REPORT = struct.Struct("<HHIIIH???x")
_MODEL = struct.Struct("<II")
_ANSWER = struct.Struct("<HHIIIIi??")
_ROUND = struct.Struct("<I")
_LAST_PHASE, _MOST_ID, _NO_TWISTS = 2, 2**31 - 1, -1


def encode_message(message: Message) -> bytes:
    """All of it but the byte that names its kind."""
    if isinstance(message, Roster):
        return _encode_roster(message)
    if isinstance(message, Labels):
        return _encode_labels(message)
    return _encode_report(message) if isinstance(message, Report) else _encode_answer(message)


def _encode_roster(roster: Roster) -> bytes:
    fields = _ROSTER.pack(roster.origin, roster.stamp, len(roster.peers), bool(roster.joined))
    joined = _ROUND.pack(roster.joined) if roster.joined else b""
    return fields + joined + packed(sorted(roster.peers), "u2")


def decode_roster(reader: Reader) -> Roster:
    origin, stamp, count, late = reader.fields(_ROSTER)
    (joined,) = reader.fields(_ROUND) if late else (0,)
    reader.check_robots(origin)
    reader.check_rounds(stamp, joined)
    return Roster(origin, stamp, reader.robots(count), joined)


def _encode_labels(labels: Labels) -> bytes:
    return (
        _LABELS.pack(labels.phase, labels.radius, len(labels.clusters), len(labels.members))
        + packed(labels.clusters, "i4")
        + packed_floats(labels.frames)
        + packed(labels.members, "i4")
        + packed(labels.distances, "i4")
    )


def decode_labels(reader: Reader) -> Labels:
    phase, radius, count, nodes = reader.fields(_LABELS)
    require(phase <= _LAST_PHASE and 0 < radius < FAR // 4)
    require(count <= nodes == (reader.layout.nodes if phase else 0))
    clusters, frames = _clusters(reader, count), reader.poses(count)[0].numpy()
    members = reader.integers("i4", nodes, NO_CELL, count - 1)
    distances = reader.integers("i4", nodes, 0, FAR)
    require((distances[members == NO_CELL] == FAR).all())
    return Labels(phase, radius, clusters, frames, members, distances)


def _encode_report(report: Report) -> bytes:
    route = report.origin, report.destination, report.stamp, report.taken, report.epoch
    flags = report.complete, report.provisional, report.model is not None
    return (
        _REPORT.pack(*route, len(report.peers), *flags)
        + packed_floats(np.nan_to_num([report.cost, report.rounding], nan=np.inf))
        + packed(sorted(report.peers), "u2")
        + (b"" if report.model is None else _encode_model(report.model))
    )


def decode_report(reader: Reader) -> Report:
    origin, destination, stamp, taken, epoch, count, *flags = reader.fields(_REPORT)
    complete, provisional, modelled = flags
    reader.check_robots(origin, destination)
    reader.check_rounds(stamp, taken, epoch)
    cost, rounding = reader.floats(2).tolist()
    require(cost >= 0 and rounding >= 0 and modelled == reader.layout.coarse)
    peers = reader.robots(count)
    model = _decode_model(reader) if modelled else None
    return Report(
        origin,
        destination,
        stamp,
        taken,
        epoch,
        cost,
        rounding,
        peers,
        complete,
        model,
        provisional,
    )


def _encode_model(model: CoarseModel) -> bytes:
    count = len(model.clusters)
    return (
        _MODEL.pack(count, len(model.lower))
        + packed(model.clusters, "i4")
        + packed(model.pinned + 2 * model.anchored, "u1")
        + packed(model.lower, "i4")
        + packed_triangles(model.blocks[:count])
        + packed_floats(model.blocks[count:])
        + packed_floats(model.gradient)
    )


def _decode_model(reader: Reader) -> CoarseModel:
    (count, pairs), dof = reader.fields(_MODEL), reader.layout.group.dof
    clusters, marks = _clusters(reader, count), reader.integers("u1", count, 0, 3)
    lower = reader.integers("i4", 2 * pairs, 0, count - 1).reshape(pairs, 2)
    require((lower[:, 0] > lower[:, 1]).all())
    blocks = torch.cat([reader.symmetric(count), reader.floats(pairs, dof, dof)])
    return CoarseModel(clusters, marks % 2 > 0, marks > 1, lower, blocks, reader.floats(count, dof))


def _encode_answer(answer: Answer) -> bytes:
    route = answer.origin, answer.destination, answer.stamp, answer.taken, answer.epoch
    count = _NO_TWISTS if answer.twists is None else len(answer.twists)
    fields = _ANSWER.pack(*route, answer.commit, count, answer.settled, answer.complete)
    return fields + (b"" if answer.twists is None else packed_floats(answer.twists))


def decode_answer(reader: Reader) -> Answer:
    origin, destination, stamp, taken, epoch, commit, count, *verdict = reader.fields(_ANSWER)
    reader.check_robots(origin, destination)
    reader.check_rounds(stamp, taken, epoch)
    require(count == _NO_TWISTS or (count >= 0 and reader.layout.coarse))
    twists = None if count == _NO_TWISTS else reader.floats(count, reader.layout.group.dof)
    settled, complete = verdict
    return Answer(origin, destination, stamp, taken, epoch, commit, settled, complete, twists)


def _clusters(reader: Reader, count: int) -> Indices:
    ids = reader.integers("i4", count, 0, _MOST_ID)
    require((np.diff(ids) > 0).all())
    return ids
