"""Between the solver's `Packets` for one robot, and the messages of each of its links."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from deepcord.graph import Batch, Views
from deepcord.network import NOTHING, Packets
from deepcord.network.boundaries import BoundaryReader
from deepcord.network.wire import Boundary, Layout, Note, encode
from deepcord.solvers import Solver
from deepcord.solvers.driver import writer_for
from deepcord.solvers.method import Method


def team_tag(method: Method, solver: Solver[Any], *shared: object) -> bytes:
    """Four bytes that are equal for robots that can work together, whatever their policies.

    They must have the `shared` values in common, and what decides the form of a round's messages.
    """
    form = method.has_two_levels, solver.reach.hops, bool(solver.sends_velocities)
    return hashlib.sha256(repr((*shared, *form)).encode()).digest()[:4]


def layouts_of(solver: Solver[Any], views: Views, coarse: bool) -> dict[int, Layout]:
    """By neighbour, what its messages must look like."""
    layouts, team = {}, int(views.team_sizes[0])
    for link, peer in enumerate(views.link_peer.tolist()):
        nodes = int(views.ghost_offsets[link + 1] - views.ghost_offsets[link])
        edges = int(((views.edge_link == link) & ~views.edge_owned).sum())
        layouts[peer] = Layout(views.group, team, nodes, edges, solver.sends_velocities, coarse)
    return layouts


class Codec:
    """Encodes one robot's boundary poses as the simulator does, and decodes its neighbours'."""

    def __init__(self, solver: Solver[Any], batch: Batch, lockstep: bool) -> None:
        self._views = views = batch.views
        self._links = {peer: link for link, peer in enumerate(views.link_peer.tolist())}
        self._writer, self._lockstep = writer_for(solver, batch, lockstep), lockstep
        self._ghosts, self._moving = batch.start[views.own_count :], solver.sends_velocities
        self._readers: dict[int, BoundaryReader] = {}
        for peer, link in self._links.items():
            start = None if solver.aligns else self._ghosts[self._rows(link)]
            self._readers[peer] = BoundaryReader(views.group, start)
        self._newest = dict.fromkeys(self._links, NOTHING)

    def notes(self, packets: Packets, peer: int) -> Sequence[Note]:
        return packets.notes.get(self._links[peer], ())

    def boundaries(self, packets: Packets, peers: Sequence[int]) -> dict[int, bytes]:
        written, _ = self._writer.write(packets, [self._links[peer] for peer in peers])
        return {peer: encode(written[self._links[peer]]) for peer in peers}

    def arrivals(self, messages: Mapping[int, Sequence[Note | Boundary]]) -> Packets:
        """One round's input, from the messages of each neighbour that was heard."""
        views, poses = self._views, self._ghosts.clone()
        labels = np.tile([[NOTHING], [0], [0]], views.link_count)
        velocities = poses.new_zeros(len(poses), views.group.dof)
        steps = poses.new_ones(views.link_count)
        notes = {}
        for peer, arrived in messages.items():
            link = self._links[peer]
            rows = self._rows(link)
            notes[link] = [each for each in arrived if isinstance(each, Note)]
            boundaries = [each for each in arrived if isinstance(each, Boundary)]
            boundaries.sort(key=lambda boundary: boundary.stamp)
            # In lockstep each boundary starts from the one before it.
            for each in boundaries if self._lockstep else boundaries[-1:]:
                read = self._readers[peer].read(each) if each.stamp > self._newest[peer] else None
                if read is None:
                    continue
                self._newest[peer], poses[rows] = each.stamp, read
                self._writer.heard(link, each.stamp, each.holds)
                labels[:, link] = each.stamp, each.epoch, each.placement
                if each.velocities is not None:
                    velocities[rows], steps[link] = torch.from_numpy(each.velocities), each.step
        if not self._moving:
            return Packets(labels[0], labels[1], labels[2], poses, notes=notes)
        return Packets(labels[0], labels[1], labels[2], poses, velocities, steps, notes)

    def _rows(self, link: int) -> slice:
        return slice(*self._views.ghost_offsets[link : link + 2])
