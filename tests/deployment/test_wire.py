"""Packets are as long as the simulator counts them, and bad ones never reach the solver."""

import struct
import zlib
from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from teams import Bench

import deepcord
from deepcord import Status
from deepcord.deployment.estimator import Estimator
from deepcord.deployment.wire import (
    MOST_BYTES,
    Body,
    Flag,
    Header,
    Layout,
    PacketError,
    decode_body,
    encode_body,
)
from deepcord.groups import SE2, SE3
from deepcord.network.bulletin import Posting
from deepcord.network.messages import Answer, CoarseModel, Envelope, Labels, Report, Roster
from deepcord.network.packets import HEADER_BYTES
from deepcord.solvers.aligned.solver import Placement
from deepcord.solvers.robust.graduated import Weights

LAYOUT = Layout(SE2, robots=3, nodes=2, edges=1, moving=False, coarse=True)


@cache
def graph():
    return deepcord.generate("grid", group="SE2", poses=64, robots=2, seed=0, loop_density=2)


def kinds_in(notes):
    for note in notes:
        yield type(note).__name__
        inner = getattr(note, "message", None) or getattr(note, "content", None)
        yield from kinds_in(getattr(note, "notes", [] if inner is None else [inner]))


def test_every_kind_of_note_takes_its_counted_size_and_comes_back(monkeypatch):
    kinds, send = Counter(), Estimator.send

    def checked(estimator):
        bodies = send(estimator)
        for peer, body in bodies.items():
            data = encode_body(body, SE2)
            floats = len(body.poses) * (SE2.packed_size + SE2.dof) + 1
            assert len(data) == 8 * floats + sum(note.byte_count for note in body.notes)
            layout = bench.agents[peer]._estimator.layout(1 - peer)
            again = decode_body(data, layout, body.stamp, body.epoch)
            torch.testing.assert_close(again.poses, body.poses, rtol=0, atol=1e-12)
            assert Counter(kinds_in(again.notes)) == Counter(kinds_in(body.notes))
            kinds.update(kinds_in(body.notes))
        return bodies

    bench = Bench(graph(), robust=True, rounds=25)
    monkeypatch.setattr(Estimator, "send", checked)
    bench.run()
    expected = "Answer Envelope Labels Odometry Placement Posting Receipt Report Roster Weights"
    assert sorted(kinds) == expected.split()


def labels(**changes):
    fields = np.array([4]), np.zeros((1, 3)), np.array([0, 0]), np.array([0, 3])
    return Envelope(0, replace(Labels(2, 4, *fields), **changes))


def report(lower=((1, 0),), clusters=(3, 5), **changes):
    marks, blocks = np.zeros(2, dtype=bool), torch.zeros(3, 3, 3, dtype=torch.float64)
    model = CoarseModel(np.array(clusters), marks, marks, np.array(lower), blocks, blocks[0, :2])
    fine = Report(1, 0, 9, 9, 2, 1.0, 0.0, frozenset({0}), True, model)
    return Envelope(0, replace(fine, **changes))


def decoded(*notes):
    data = encode_body(Body(10, 0, SE2.identity(2), None, 1.0, notes), SE2)
    return decode_body(data, LAYOUT, 10, 0)


def test_the_unspoiled_notes_are_accepted():
    assert len(decoded(labels(), report(), Posting(1, 10, 3, 4, Weights(torch.ones(1)))).notes) == 3


@pytest.mark.parametrize(
    "note",
    [
        labels(phase=3),
        labels(phase=0),
        labels(radius=0),
        labels(members=np.array([0, 1])),
        labels(members=np.array([0]), distances=np.array([0])),
        labels(distances=np.array([0, -1])),
        report(lower=[(2, 0)]),
        report(lower=[(0, 1)]),
        report(clusters=(5, 3)),
        report(origin=3),
        report(peers=frozenset({7})),
        report(stamp=10**6),
        report(cost=-1.0),
        report(model=None),
        Envelope(0, Roster(1, 10**6, frozenset())),
        Envelope(0, Answer(0, 9, 1, 1, 1, 1, False, False, None)),
        Posting(1, 10, 3, 4, Weights(torch.ones(2))),
        Posting(1, 10, 3, 4, Weights(torch.full((1,), 2.0))),
        Posting(1, 10, 3, 10**6, None),
        Placement(10, 3, True, []),
        Placement(10, 0, True, [Placement(10, 0, True, [])]),
    ],
)
def test_a_note_that_does_not_fit_the_link_is_refused(note):
    with pytest.raises(PacketError, match="malformed"):
        decoded(note)


def test_a_pose_outside_the_group_is_refused():
    with pytest.raises(PacketError, match="malformed"):
        decode_body(bytes(8 * 7), replace(LAYOUT, group=SE3, nodes=1), 0, 0)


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
    header, body = Header.split(packets[-2])
    fresh = replace(header, sequence=1000)
    newer = b"\x03" + fresh.before(body)[1 : HEADER_BYTES - 4]
    bad = {
        "malformed": [
            b"",
            packets[-2][:-1],
            fresh.before(body[:-1]),
            fresh.before(body + b"\xff"),
            replace(fresh, sender=5).before(body),
            replace(fresh, receiver=1).before(body),
            replace(fresh, stamp=2**31).before(body),
            replace(fresh, flags=Flag.NONE).before(body),
        ],
        "oversized": [bytes(MOST_BYTES + 1)],
        "non_finite": [fresh.before(struct.pack("<d", x) + body[8:]) for x in (np.nan, np.inf)],
        "replayed": [packets[-2]],
        "other_team": [replace(fresh, team=b"else").before(body)],
        "other_version": [newer + struct.pack("<I", zlib.crc32(newer))],
    }
    assert not any(agent.receive(packet) for listed in bad.values() for packet in listed)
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
