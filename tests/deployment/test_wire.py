"""Every note that a team sends comes back from its bytes, and bad packets change nothing."""

import zlib
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from teams import Bench, lossy

import deepcord
from deepcord import InputError, Status
from deepcord.network import channel
from deepcord.network.wire import (
    MOST_BYTES,
    Datagram,
    Envelope,
    Header,
    Piece,
    Writer,
    decode,
    encode,
)
from deepcord.network.wire.tables import pack_table

SECRET = b"32 bytes, the same for the team."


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
    envelope = agent._radio._envelope
    header, body = Header.split(envelope.open(last))
    fresh = replace(header, sequence=1000)
    newer = b"\x04" + last[1:-4]

    def carrying(parcel):
        datagram = Datagram(0, 0, 0, 0, 0, [Piece(500, 0, True, bytes(parcel))])
        return envelope.seal(fresh.before(datagram.encode()))

    def boundary_with(number):
        writer, nodes = Writer(), agent._radio._codec.layouts[1].nodes
        writer.counts(0, 0, 0, 0, 0, 0)
        return carrying(writer.data + pack_table(np.full((nodes, 3), number)).tobytes())

    impossible = [
        fresh.before(b"")[:-1],
        fresh.before(body[:-1]),
        fresh.before(body + b"\xff"),
        fresh.before(b""),
        replace(fresh, sender=5).before(body),
        replace(fresh, receiver=1).before(body),
        replace(fresh, stamp=2**31).before(body),
        fresh.before(Datagram(0, 0, 10**6, 0, 0, []).encode()),
    ]
    bad = {
        "malformed": [b"", last[:-1], carrying(b"\x63"), *map(envelope.seal, impossible)],
        "oversized": [bytes(MOST_BYTES + 1)],
        "non_finite": [boundary_with(np.nan), boundary_with(np.inf)],
        "replayed": [last],
        "unauthentic": [Envelope(last[1:5], SECRET).seal(fresh.before(body))],
        "other_team": [Envelope(b"else").seal(fresh.before(body))],
        "other_version": [newer + zlib.crc32(newer).to_bytes(4)],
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


def test_with_a_secret_a_team_takes_the_same_steps_and_drops_copies_and_changes(tmp_path):
    settings = {"lockstep": True, "rounds": 10, "mtu": 200}
    bench = Bench(graph(), secret=SECRET, folder=tmp_path, **settings)
    agent, outcomes = bench.agents[0], []
    receive = agent.receive

    def thrice(packet):
        assert len(packet) <= 200
        altered = packet[:-1] + bytes([packet[-1] ^ 1])
        outcomes.append((receive(altered), receive(packet), receive(packet)))

    agent.receive = thrice
    assert bench.run().poses.equal(Bench(graph(), **settings).run().poses)
    assert set(outcomes) == {(False, True, False)}
    assert agent.dropped["unauthentic"] == agent.dropped["replayed"] == len(outcomes)
    assert (tmp_path / "0.checkpoint").exists()
    assert not any(SECRET in path.read_bytes() for path in tmp_path.iterdir())


def test_with_a_secret_a_restarted_robot_ignores_a_recording_and_rejoins():
    team = deepcord.generate("grid", group="SE2", poses=64, robots=4, seed=0, loop_density=2)
    bench = Bench(team, secret=SECRET)
    packets = recording(bench)
    bench.run(lambda: bench.agents[0].steps == 10)
    agent, bench.carry = bench.launch(0), lossy(0)
    for packet in packets:
        agent.receive(packet)
    assert agent._radio.newest == 0
    assert len(agent.update()) == len(agent.share.neighbours)
    assert bench.run().statuses == {Status.CONVERGED}
    assert bench.cost == pytest.approx(deepcord.solve(team, solver="central").cost, rel=1e-3)


@pytest.mark.parametrize("other", [None, SECRET[::-1]])
def test_a_robot_with_another_secret_or_none_is_not_of_the_team(other):
    alone = Bench(graph(), secret=SECRET, absent=[1], absence=0.5).run()
    bench = Bench(graph(), secret=SECRET, absence=0.5)
    bench.launch(1, secret=other)
    assert bench.run().statuses == {Status.INCOMPLETE}
    assert bench.agents[0].poses.equal(alone.agents[0].poses)
    assert all(agent.dropped["unauthentic"] for agent in bench.agents.values())


def test_a_secret_needs_room_in_the_packets():
    with pytest.raises(InputError, match="with a secret, mtu must be a whole number from 163"):
        Bench(graph(), secret=SECRET, mtu=162)


@pytest.mark.parametrize("seed", range(3))
def test_damage_that_passes_the_checksum_never_breaks_an_agent(seed):
    bench, generator = Bench(graph(), robust=True, rounds=60), np.random.default_rng(seed)
    receive, envelope = bench.agents[0].receive, bench.agents[0]._radio._envelope

    def damaged_first(packet):
        header, body = Header.split(envelope.open(packet))
        for _ in range(3 * bool(body)):
            changed = bytearray(body)
            changed[generator.integers(len(body))] = generator.integers(256)
            receive(envelope.seal(header.before(bytes(changed))))
        return receive(packet)

    bench.agents[0].receive = damaged_first
    bench.run()
    assert bench.statuses <= {Status.ROUND_LIMIT, Status.DIVERGED}
    assert bench.poses.isfinite().all()
    assert bench.agents[0].dropped["malformed"] > 0
