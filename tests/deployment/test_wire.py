"""Every note that a team sends comes back from its bytes, and bad packets change nothing."""

import zlib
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
    Piece,
    Writer,
    decode,
    encode,
)
from deepcord.network.wire.tables import pack_table
from deepcord.robot.records import packets as payloads

SECRET = b"32 bytes, the same for the team."


@cache
def graph():
    return deepcord.generate("grid", group="SE2", poses=64, robots=2, seed=0, loop_density=2)


def link_of(bench, robot):
    (link,) = bench.agents[robot]._completion.courier.session.links.values()
    return link


def opened(agent, packet):
    """Its datagram, if any, and a function that seals another in its place."""
    envelope = agent._exchange.envelope
    payload = envelope.open(packet)
    part = payloads.parsed(payload).relayed

    def sealed(data, **changes):
        other = payloads.Relayed(part.header._replace(**changes), data)
        return envelope.seal(payload[: -part.size] + payloads.part_bytes(other))

    return part, sealed


def test_every_kind_of_note_comes_back_from_its_bytes(monkeypatch):
    bench, kinds = Bench(graph(), robust=True, rounds=25), set()
    post = channel.Channel.post

    def checked(self, note):
        (sender,) = (robot for robot in (0, 1) if link_of(bench, robot).channel is self)
        layout = link_of(bench, 1 - sender).layout
        assert encode(decode(encode(note), layout, 30)) == encode(note)
        kinds.update(type(each).__name__ for each in (note, getattr(note, "note", note)))
        post(self, note)

    bench.run(lambda: all(agent._completion.courier.session for agent in bench.agents.values()))
    monkeypatch.setattr(channel.Channel, "post", checked)
    bench.run()
    assert kinds >= {"Answer", "Labels", "Placed", "Report", "Roster", "Weights", "WeightsTaken"}


def recording(bench):
    """The packets that reach robot 0 from now on."""
    packets = []

    def carry(sender, receiver, packet):
        packets.extend([packet] if receiver == 0 else [])
        return [0]

    bench.air.fate = carry
    return packets


def test_bad_packets_are_counted_by_cause_and_change_nothing():
    clean = Bench(graph(), lockstep=True, rounds=10).run()
    bench = Bench(graph(), lockstep=True, rounds=10)
    packets, agent = recording(bench), bench.agents[0]
    bench.run(lambda: agent.steps == 5)
    last = max(packets[:-2], key=len)
    envelope, (part, sealed) = agent._exchange.envelope, opened(agent, last)
    payload, newer = envelope.open(last), b"\x04" + last[1:-4]

    def carrying(parcel):
        datagram = Datagram(0, 0, 0, 0, 0, [Piece(500, 0, True, bytes(parcel))])
        return sealed(datagram.encode(), sequence=1000)

    def boundary_with(number):
        writer, nodes = Writer(), link_of(bench, 0).layout.nodes
        writer.counts(0, 0, 0, 0, 0, 0)
        return carrying(writer.data + pack_table(np.full((nodes, 3), number)).tobytes())

    bodies = part.data[:-1], part.data + b"\xff", b"", Datagram(0, 0, 10**6, 0, 0, []).encode()
    impossible = [sealed(body, sequence=1000) for body in bodies]
    impossible += sealed(part.data, origin=5), envelope.seal(b"z\0" + payload[2:])
    bad = {
        "malformed": [b"", last[:-1], carrying(b"\x63"), *impossible],
        "oversized": [bytes(MOST_BYTES + 1)],
        "non_finite": [boundary_with(np.nan), boundary_with(np.inf)],
        "replayed": [last],
        "unauthentic": [Envelope(last[1:5], SECRET).seal(payload)],
        "other_team": [Envelope(b"else").seal(payload)],
        "other_version": [newer + zlib.crc32(newer).to_bytes(4)],
    }
    for packet in (packet for listed in bad.values() for packet in listed):
        agent.receive(packet)
    assert bench.run().poses.equal(clean.poses)
    assert agent.dropped == {cause: len(listed) for cause, listed in bad.items()}


def test_a_recording_of_an_earlier_run_changes_nothing():
    earlier, bench = (Bench(graph(), lockstep=True) for _ in range(2))
    packets = recording(earlier)
    earlier.run()
    for packet in packets:
        bench.agents[0].receive(packet)
    assert bench.run().statuses == {Status.CONVERGED} and bench.poses.equal(earlier.poses)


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
    agent, bench.air.fate = bench.launch(0), lossy(0)
    for packet in packets:
        agent.receive(packet)
    assert len(agent._exchange._records.logs) == 1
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
    receive = bench.agents[0].receive

    def damaged_first(packet):
        part, sealed = opened(bench.agents[0], packet)
        for _ in range(3 * bool(part)):
            changed = bytearray(part.data)
            changed[generator.integers(len(changed))] = generator.integers(256)
            receive(sealed(bytes(changed)))
        return receive(packet)

    bench.agents[0].receive = damaged_first
    bench.run()
    assert bench.statuses <= {Status.ROUND_LIMIT, Status.DIVERGED}
    assert bench.poses.isfinite().all()
    assert bench.agents[0].dropped["malformed"] > 0
