"""The receiver's copy of the boundary follows the poses, and the sender knows it exactly."""

import numpy as np
import pytest
import torch
from problems import make_problem

import deepcord
from deepcord.graph import Batch
from deepcord.network import Packets
from deepcord.network.boundaries import BoundaryReader, BoundaryWriter
from deepcord.network.wire import Layout, decode, encode


class Feed:
    """The first link of a team, through bytes."""

    def __init__(self, group, quantize=True):
        batch = Batch.of([make_problem(group=group)])
        self.views, self.own = batch.views, batch.start[: batch.views.own_count]
        self.rows = slice(*self.views.shared_offsets[:2])
        self.writer = BoundaryWriter(self.views, None, quantize, lockstep=False)
        self.reader = BoundaryReader(self.views.group, None)
        self.layout = Layout(self.views.group, 3, int(self.rows.stop), 0, False, False)

    def send(self, round_, arrives=True, confirmed=True):
        """The boundary's size, and the error of the receiver's copy."""
        packets = Packets.of_boundary(self.views, round_, self.own)
        written, tracked = self.writer.write(packets, [0])
        data = encode(written[0])
        if not arrives:
            return len(data), None
        poses = self.reader.read(decode(data, self.layout, round_))
        torch.testing.assert_close(poses, tracked.poses[self.rows], rtol=0, atol=1e-12)
        if confirmed:
            self.writer.heard(0, round_, holds=round_)
        return len(data), float((poses - packets.poses[self.rows]).abs().max())

    def move(self, size, random):
        twists = torch.from_numpy(random.normal(size=(len(self.own), self.views.group.dof)))
        self.own = self.views.group.retract(self.own, size * twists)


@pytest.mark.parametrize("group", ["SE2", "SE3", "Sim3", "SL4"])
def test_errors_shrink_with_the_motion_whatever_is_lost(group):
    feed, random = Feed(group), np.random.default_rng(0)
    whole, _ = feed.send(0)
    for round_ in range(1, 80):
        feed.move(step := 0.01 * 0.8**round_, random)
        size, error = feed.send(round_, *random.random(2) < 0.7)
        assert size < whole / 2
        assert error is None or error < 30 * step
    assert feed.send(80)[1] < 1e-8


def test_poses_at_rest_take_no_room():
    feed = Feed("SE3")
    feed.send(0)
    assert feed.send(1)[0] <= 8


def test_without_quantising_every_boundary_is_exact():
    feed, random = Feed("SE3", quantize=False), np.random.default_rng(0)
    for round_ in range(3):
        feed.move(0.1, random)
        assert feed.send(round_)[1] < 1e-12


@pytest.mark.parametrize("group", ["SE2", "SE3", "Sim3", "SL4"])
@pytest.mark.parametrize("links", [{}, {"delay": 2, "drop": 0.1, "burst": 2, "mtu": 500}])
def test_compact_messages_reach_the_optimum_in_half_the_bytes(group, links):
    graph = deepcord.generate("grid", group=group, poses=216, robots=3, seed=4)
    compact, exact = (
        deepcord.solve(graph, quantize=quantize, rounds=120 if links else 70, **links)
        for quantize in (True, False)
    )
    optimum = deepcord.solve(graph, solver="central", tolerance=1e-12).cost
    assert compact.cost == pytest.approx(optimum, rel=1e-4 if links else 1e-7)
    assert compact.bytes_sent < exact.bytes_sent / 2


def test_faithful_keeps_exact_numbers():
    graph = deepcord.generate("grid", poses=64, robots=3, seed=4)
    default, exact, compact = (
        deepcord.solve(graph, solver="cord", faithful=True, rounds=5, quantize=quantize).poses
        for quantize in (None, False, True)
    )
    assert default.equal(exact) and not default.equal(compact)
