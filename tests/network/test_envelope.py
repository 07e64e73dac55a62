"""The envelope lets a teammate's packets in once, and nobody else's."""

import zlib

import numpy as np
import pytest

from deepcord import InputError
from deepcord.network.wire import MOST_BYTES, Envelope, Fault, PacketError

TAG, SECRET = b"team", b"32 bytes, the same for the team."


def outcome(envelope, packet):
    try:
        return envelope.open(packet)
    except PacketError as error:
        return error.fault


def acquainted(secret=SECRET):
    a, b = Envelope(TAG, secret), Envelope(TAG, secret)
    for sender, receiver in [(a, b), (b, a)] * 2:
        receiver.open(sender.seal(b"hello"))
    return a, b


def test_without_a_secret_nine_bytes_are_added_and_a_packet_opens_at_first_sight():
    packet = Envelope(TAG).seal(b"map")
    assert len(packet) - 3 == Envelope(TAG).overhead == 9
    assert Envelope(TAG).open(packet) == b"map"


def test_with_a_secret_only_the_first_packet_is_withheld_and_the_echoes_end():
    a, b = Envelope(TAG, SECRET), Envelope(TAG, SECRET)
    packets, payloads = [], []
    for sender, receiver in [(a, b), (b, a)] * 3:
        packets.append(sender.seal(b"the whole map"))
        payloads.append(receiver.open(packets[-1]))
    assert payloads == [b""] + [b"the whole map"] * 5
    assert [len(packet) - 13 for packet in packets] == [35, 44, 44, 35, 35, 35]
    assert len({packet[-13:] for packet in packets}) == 6
    assert not any(b"whole map" in packet for packet in packets)


@pytest.mark.parametrize("secret", [None, SECRET])
def test_any_altered_bit_or_length_is_dropped_and_spares_the_true_packet(secret):
    a, b = acquainted(secret)
    packet = a.seal(b"map")
    number, size = int.from_bytes(packet), len(packet)
    altered = [(number ^ 1 << bit).to_bytes(size) for bit in range(8 * size)]
    altered += [packet[:end] for end in range(size)] + [packet + b"\0"]
    assert all(isinstance(outcome(b, each), Fault) for each in altered)
    assert b.open(packet) == b"map"


@pytest.mark.parametrize(
    ("sender", "receiver", "fault"),
    [
        ((TAG, SECRET[::-1]), (TAG, SECRET), Fault.UNAUTHENTIC),
        ((TAG, None), (TAG, SECRET), Fault.UNAUTHENTIC),
        ((TAG, SECRET), (TAG, None), Fault.UNAUTHENTIC),
        ((b"else", SECRET), (TAG, SECRET), Fault.OTHER_TEAM),
        ((b"else", None), (TAG, None), Fault.OTHER_TEAM),
    ],
)
def test_strangers_are_dropped_by_cause(sender, receiver, fault):
    assert outcome(Envelope(*receiver), Envelope(*sender).seal(b"map")) is fault


def test_other_versions_and_sizes_are_told_from_damage():
    envelope, later = Envelope(TAG), b"\x04" + TAG
    assert outcome(envelope, later + zlib.crc32(later).to_bytes(4)) is Fault.OTHER_VERSION
    assert outcome(envelope, b"\x02" + bytes(29)) is Fault.OTHER_VERSION
    assert outcome(envelope, bytes(30)) is Fault.MALFORMED
    assert outcome(envelope, bytes(MOST_BYTES + 1)) is Fault.OVERSIZED


def test_packets_open_once_in_any_order_within_the_window():
    a, b = acquainted()
    stale = a.seal(b"stale")
    packets = [a.seal(b"%d" % number) for number in range(2**13)]
    order = np.random.default_rng(0).permutation(len(packets))
    assert [int(b.open(packets[number])) for number in order] == order.tolist()
    assert {outcome(b, packet) for packet in [*packets, stale]} == {Fault.REPLAYED}


def test_a_recording_gives_a_restarted_robot_nothing_even_once_it_trusts_the_sender():
    a, b = Envelope(TAG, SECRET), Envelope(TAG, SECRET)
    a.open(b.seal(b"hello"))
    recording = [a.seal(b"old") for _ in range(6)]
    assert {b.open(packet) for packet in recording} == {b"old"}
    b = Envelope(TAG, SECRET)
    assert {b.open(packet) for packet in recording[::2]} == {b""}
    a.open(b.seal(b"hello"))
    assert b.open(a.seal(b"new")) == b"new"
    assert [outcome(b, packet) for packet in recording] == [Fault.REPLAYED, b""] * 3


def test_a_robot_takes_nothing_from_its_own_packets():
    a, _ = acquainted()
    assert outcome(a, a.seal(b"map")) is Fault.REPLAYED


def test_many_old_sessions_neither_reopen_a_packet_nor_shut_a_newcomer_out():
    a, b = acquainted()
    b.open(packet := a.seal(b"map"))
    for _ in range(1100):
        b.open(Envelope(TAG, SECRET).seal(b"old"))
    assert outcome(b, packet) is Fault.REPLAYED
    newcomer = Envelope(TAG, SECRET)
    newcomer.open(b.seal(b"hello"))
    assert b.open(newcomer.seal(b"map")) == b"map"


@pytest.mark.parametrize(
    ("robots", "mtu", "payload", "turns"), [(256, 1400, 20, 4), (6, 128, 128 - 44, 12)]
)
def test_a_team_that_meets_at_once_soon_hears_a_member_and_keeps_to_the_mtu(
    robots, mtu, payload, turns
):
    hub, *others = (Envelope(TAG, SECRET, mtu) for _ in range(robots))
    generator, heard, hearing = np.random.default_rng(0), set(), set()
    for _ in range(turns):
        heard |= {each for each in others if hub.open(each.seal(bytes(payload)))}
        packet = hub.seal(bytes(payload))
        assert len(packet) <= mtu
        hearing |= {each for each in others if generator.random() > 0.02 and each.open(packet)}
    assert heard == hearing == set(others)


def test_an_echo_reaches_its_robot_when_each_packet_goes_to_one():
    hub, *others = (Envelope(TAG, SECRET) for _ in range(64))
    for each in others:
        hub.open(each.seal(b"hello"))
    assert {each.open(hub.seal(b"map")) for each in others} == {b"map"}


@pytest.mark.parametrize("secret", [b"", b"hunter2", "hunter2, as text of 32 letters..", 7])
def test_an_unusable_secret_is_refused_and_not_shown(secret):
    with pytest.raises(InputError, match="deepcord keygen") as refusal:
        Envelope(TAG, secret)
    assert "hunter2" not in str(refusal.value)
