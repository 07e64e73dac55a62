import zlib

import numpy as np
import pytest
from crew import Air, close, driven, key, planar

from deepcord import Robot
from deepcord.groups import GROUPS
from deepcord.io.keys import owner_named
from deepcord.network.wire import Envelope, PacketError
from deepcord.robot.records import packets
from deepcord.robot.records.decoding import decoded
from deepcord.robot.records.logs import Spans
from deepcord.robot.records.store import MOST_TEAMMATES
from deepcord.robot.records.topics import Record, RecordCodec, Topic, rounded
from deepcord.robot.tracking import solving


def pair(**options):
    a, b = driven("a", 60, planar(1), **options), driven("b", 12, **options)
    b.add_between(key("b", 0), key("a", 4), planar(), 0.01)
    return a, b


def test_spans_merge_and_show_their_gaps():
    spans = Spans()
    for span in [(4, 6), (10, 12), (6, 8), (3, 3)]:
        spans.add(*span)
    assert spans.spans == [(4, 8), (10, 12)]
    assert list(spans.gaps(15)) == [(0, 4), (8, 10), (12, 15)]
    assert list(spans.gaps(5)) == [(0, 4)]


@pytest.mark.parametrize("group", GROUPS.values(), ids=str)
def test_the_longest_record_fits_the_least_packet(group):
    random, codec = np.random.default_rng(0), RecordCodec(group)
    root, values = random.normal(size=(group.dof,) * 2), random.normal(size=group.packed_size)
    ends = key("a", 2**48 - 1), key("b", 2**48 - 1)
    record = Record(Topic.SHARED, *ends, 2**32 - 1, 0, values.tolist(), root @ root.T)
    author = owner_named("a")
    label, body = codec.label(author, record), codec.body(author, record, 1e-30)
    assert packets.entry_size(packets.Entry(2**32, label, body), 0) <= codec.longest
    read = decoded(codec, author, [packets.Entry(1, label, body)])
    assert [int(column[0]) for column in read[:5]] == [*record[1:5], record.topic]
    assert np.allclose(read.values.ravel()[: len(values)], values, 0, 1e-14)
    assert np.allclose(read.matrices, rounded(record.matrix[None]), 1e-12, 1e-12)
    assert np.allclose(read.matrices, record.matrix, 0, 3e-3 * record.matrix.max())


def test_a_record_that_its_author_could_not_have_written_is_refused():
    codec, author = RecordCodec(GROUPS["SE2"]), owner_named("a")
    good = Record(Topic.SHARED, key("a", 300), key("b", 1), 5, 0, [1, 2, 3], np.eye(3) + 0.5)

    def fault(record=good, label=None, body=None):
        parts = label or codec.label(author, record), body or codec.body(author, record)
        with pytest.raises(PacketError) as caught:
            decoded(codec, author, [packets.Entry(1, *parts)])
        return caught.value.fault

    body = codec.body(author, good)
    assert {fault(body=body[:size]) for size in range(1, len(body))} == {"malformed"}
    assert fault(body=body + b"\0") == "malformed"
    # An unknown topic, a padded number, and the author's own key in the form of a teammate's.
    labels = [b"\x7f\x05", b"\x04\x85\x00", b"\x06\x03" + author.to_bytes(2)]
    assert {fault(label=label) for label in labels[:2]} == {"malformed"}
    assert fault(label=labels[2], body=b"\0") == "malformed"
    assert fault(label=b"\x05\x01", body=b"\x7f") == "malformed"
    assert fault(good._replace(second=key("a", 1))) == "malformed"
    assert fault(good._replace(topic=Topic.POSE)) == "malformed"
    assert fault(good._replace(values=[1e13, 0, 0])) == "non_finite"
    assert fault(body=body[:-2] + np.float16("nan").tobytes()) == "non_finite"


def test_rounding_keeps_the_rank_of_a_matrix():
    root = np.random.default_rng(0).normal(size=(20, 6, 2)) * np.logspace(-3, 3, 6)[:, None]
    matrices = rounded(root @ root.mT)
    scales = np.sqrt(matrices.diagonal(axis1=1, axis2=2))
    assert (np.linalg.matrix_rank(matrices / scales[:, None] / scales[..., None], 1e-6) == 2).all()


def test_a_thin_link_is_never_exceeded_and_still_gets_there():
    (a, b), air = pair(bandwidth=100, mtu=140), Air()
    air.meet(a, b, seconds=3)
    assert a.bytes_sent <= 140 + 3 * 100
    air.meet(a, b, seconds=20)
    assert max(map(len, air.packets)) <= 140
    assert close(b.poses[0], planar(5), 1e-2)


def test_foreign_and_damaged_packets_are_counted():
    robot = driven("b", 1)
    ((_, packet),) = driven("a", 1).update(0.0)
    later = b"\x82" + packet[1:-4]
    others = [Robot("a", group="SE2", team="other"), Robot("a"), Robot("b", group="SE2")]
    refused = [b"", packet[:-1], bytes(2**17), later + zlib.crc32(later).to_bytes(4)]
    assert not any(map(robot.receive, refused + [other.update(0.0)[0][1] for other in others]))
    counts = {"malformed": 2, "oversized": 1, "other_version": 1, "other_team": 2, "replayed": 1}
    assert robot.dropped == counts | {"non_finite": 0, "unauthentic": 0}
    assert robot.receive(packet)


def test_only_the_teams_secret_reads_or_moves_the_map():
    secret, air = b"32 bytes, the same for the team.", Air()
    (a, b), plain = pair(secret=secret), Air()
    air.meet(a, b, seconds=15)
    assert a.settled and b.settled and close(b.poses[0], planar(5), 1e-6)
    plain.meet(*pair())
    assert not any(b.receive(packet) for packet in air.packets + plain.packets)
    ((_, fresh),) = a.update(air.now + 1)
    assert not b.receive(fresh[:-1] + bytes([fresh[-1] ^ 1])) and b.receive(fresh)
    for options in ({}, {"secret": secret[::-1]}, {"secret": secret}):
        outsider = pair(**options)[1]
        for now, packet in enumerate(air.packets):
            outsider.receive(packet)
            outsider.update(now / 10)
        assert outsider.last_heard == {} and outsider.aligned == []


def test_packets_with_wrong_contents_and_a_right_checksum_never_stop_a_robot():
    air, random, refused = Air(), np.random.default_rng(0), 0
    air.meet(*pair())
    long = [packet for packet in air.packets if len(packet) > 60]
    for trial in range(40):
        robot = driven("c", 2, robust=trial % 2 == 0)
        robot.add_between(key("c", 0), key("a", 10), planar(), 1.0)
        for packet in long:
            content = bytearray(packet[:-4])
            content[random.integers(10, len(content))] = random.integers(256)
            refused += not robot.receive(content + zlib.crc32(content).to_bytes(4))
        robot.update(0.0)
        assert robot.poses.isfinite().all()
    assert 0 < refused < 40 * len(long)


def test_a_teammate_cannot_fill_more_than_the_capacity():
    a, b, air = driven("a", 400), driven("b", 1, capacity=70), Air()
    for air.now in np.arange(0, 10, 0.5):
        for sender, receiver in ((a, b), (b, a)):
            [receiver.receive(packet) for _, packet in sender.update(air.now)]
    assert 0 < len(b._records.logs[owner_named("a")].newest) <= 70
    assert b.dropped["oversized"] in range(1, 6)
    assert "capacity" in b.warnings[0]


def test_the_number_of_teammates_is_bounded():
    robot = driven("a", 1)
    tag, senders = robot.update(0.0)[0][1][1:5], range(ord("b") << 8, ord("d") << 8)
    payloads = (packets.payload_of(sender, bytes(3), b"") for sender in senders)
    taken = [robot.receive(Envelope(tag).seal(payload)) for payload in payloads]
    assert sum(taken) == MOST_TEAMMATES


def test_a_team_too_dense_to_factorise_leaves_the_robot_its_own_map(monkeypatch):
    monkeypatch.setattr(solving, "MOST_FACTOR_BYTES", 30 * 72)
    (a, b), air = pair(), Air()
    air.meet(b, seconds=1)
    air.meet(a, b)
    assert "too dense" in b.warnings[0]
    assert close(b.poses[-1], planar(12), 1e-6)


def test_two_robots_with_one_name_are_told_so():
    twins, b, air = [driven("a", 12), driven("a", 22)], driven("b", 1), Air()
    for _ in range(12):
        for twin in twins:
            air.meet(twin, b, seconds=5)
    assert "called a" in twins[0].warnings[0]
