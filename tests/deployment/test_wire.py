"""Every note that a team sends comes back from its bytes, and bad packets change nothing."""

import struct
import zlib
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from teams import Bench

import deepcord
from deepcord import Status
from deepcord.network import channel
from deepcord.network.wire import (
    HEADER_BYTES,
    MOST_BYTES,
    Datagram,
    Header,
    Piece,
    Writer,
    decode,
    encode,
)
from deepcord.network.wire.tables import pack_table


@cache
def graph():
    return deepcord.generate("grid", group="SE2", poses=64, robots=2, seed=0, loop_density=2)


def test_every_kind_of_note_comes_back_from_its_bytes(monkeypatch):
    bench, kinds = Bench(graph(), robust=True, rounds=25), set()
    post = channel.Channel.post

    def checked(self, note):
        (sender,) = (r for r, a in bench.agents.items() if a._radio.links[1 - r].channel is self)
        layout = bench.agents[1 - sender]._radio._codec.layouts[sender]
        assert encode(decode(encode(note), layout, 30)) == encode(note)
        kinds.update(type(each).__name__ for each in (note, getattr(note, "note", note)))
        post(self, note)

    bench.run(lambda: all(agent._begun for agent in bench.agents.values()))
    monkeypatch.setattr(channel.Channel, "post", checked)
    bench.run()
    assert kinds >= {"Answer", "Labels", "Placed", "Report", "Roster", "Weights", "WeightsTaken"}


def recording(bench):
    """The packets that reach robot 0 from now on."""
    packets = []

    def carry(sender, receiver, packet):
        packets.extend([packet] if receiver == 0 else [])
        return [0]

    bench.carry = carry
    return packets


def test_bad_packets_are_counted_by_cause_and_change_nothing():
    clean = Bench(graph(), lockstep=True, rounds=10).run()
    bench = Bench(graph(), lockstep=True, rounds=10)
    packets, agent = recording(bench), bench.agents[0]
    bench.run(lambda: agent.steps == 5)
    last = max(packets[:-2], key=len)
    header, body = Header.split(last)
    fresh = replace(header, sequence=1000)
    newer = b"\x03" + fresh.before(body)[1 : HEADER_BYTES - 4]

    def carrying(parcel):
        return fresh.before(Datagram(0, 0, 0, 0, 0, [Piece(500, 0, True, bytes(parcel))]).encode())

    def boundary_with(number):
        writer, nodes = Writer(), agent._radio._codec.layouts[1].nodes
        writer.counts(0, 0, 0, 0, 0, 0)
        return carrying(writer.data + pack_table(np.full((nodes, 3), number)).tobytes())

    bad = {
        "malformed": [
            b"",
            last[:-1],
            fresh.before(body[:-1]),
            fresh.before(body + b"\xff"),
            fresh.before(b""),
            replace(fresh, sender=5).before(body),
            replace(fresh, receiver=1).before(body),
            replace(fresh, stamp=2**31).before(body),
            fresh.before(Datagram(0, 0, 10**6, 0, 0, []).encode()),
            carrying(b"\x63"),
        ],
        "oversized": [bytes(MOST_BYTES + 1)],
        "non_finite": [boundary_with(np.nan), boundary_with(np.inf)],
        "replayed": [last],
        "other_team": [replace(fresh, team=b"else").before(body)],
        "other_version": [newer + struct.pack("<I", zlib.crc32(newer))],
    }
    assert [packet for listed in bad.values() for packet in listed if agent.receive(packet)] == []
    assert agent.dropped == {cause: len(listed) for cause, listed in bad.items()}
    assert bench.run().poses.equal(clean.poses)


def test_a_recording_of_an_earlier_run_changes_nothing():
    earlier = Bench(graph())
    packets = recording(earlier)
    earlier.run()
    bench = Bench(graph())
    agent = bench.agents[0]
    assert sum(map(agent.receive, packets)) <= 2
    assert agent.dropped["replayed"] >= len(packets) - 2
    assert bench.run().poses.equal(earlier.poses)


@pytest.mark.parametrize("seed", range(3))
def test_damage_that_passes_the_checksum_never_breaks_an_agent(seed):
    bench, generator = Bench(graph(), robust=True, rounds=60), np.random.default_rng(seed)
    receive = bench.agents[0].receive

    def damaged_first(packet):
        header, body = Header.split(packet)
        for _ in range(3 * bool(body)):
            changed = bytearray(body)
            changed[generator.integers(len(body))] = generator.integers(256)
            receive(header.before(bytes(changed)))
        return receive(packet)

    bench.agents[0].receive = damaged_first
    bench.run()
    assert bench.statuses <= {Status.ROUND_LIMIT, Status.DIVERGED}
    assert bench.poses.isfinite().all()
    assert bench.agents[0].dropped["malformed"] > 0
