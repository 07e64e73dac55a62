"""Between the solver's `Packets` for one robot, and the messages of each of its links."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from deepcord.graph import Batch
from deepcord.network import NOTHING, Packets
from deepcord.network.boundaries import BoundaryReader
from deepcord.network.wire import Boundary, Layout, Note, encode
from deepcord.solvers import Solver
from deepcord.solvers.driver import writer_for


class Codec:
    """Encodes one robot's boundary poses as the simulator does, and decodes its neighbours'.

    Attributes:
        moving, coarse: as in `Layout`.
        layouts: by neighbour.
    """

    def __init__(self, solver: Solver[Any], batch: Batch, lockstep: bool) -> None:
        self._views = views = batch.views
        self._links = {peer: link for link, peer in enumerate(views.link_peer.tolist())}
        state = solver.init(views, batch.start)
        self.moving = solver.send(state).velocities is not None
        self.coarse = state.since_correction is not None
        self.layouts = {peer: self._layout(link) for peer, link in self._links.items()}
        self._writer, self._lockstep = writer_for(solver, batch, lockstep), lockstep
        self._ghosts, self._shared_start = batch.start[views.own_count :], not solver.aligns
        self._readers: dict[int, BoundaryReader] = {}
        self._newest: dict[int, int] = {}
        for peer in self._links:
            self.forget(peer)

    def forget(self, peer: int) -> None:
        """Begin again with a neighbour, since one of the two has restarted."""
        link = self._links[peer]
        start = self._ghosts[self._rows(link)] if self._shared_start else None
        self._writer.forget(link)
        self._readers[peer], self._newest[peer] = BoundaryReader(self._views.group, start), NOTHING

    def notes(self, packets: Packets, peer: int) -> Sequence[Note]:
        return packets.notes.get(self._links[peer], ())

    @torch.no_grad()
    def boundaries(self, packets: Packets, peers: Sequence[int]) -> dict[int, bytes]:
        if not peers:
            return {}
        written, _ = self._writer.write(packets, [self._links[peer] for peer in peers])
        return {peer: encode(written[self._links[peer]]) for peer in peers}

    @torch.no_grad()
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
        if not self.moving:
            return Packets(labels[0], labels[1], labels[2], poses, notes=notes)
        return Packets(labels[0], labels[1], labels[2], poses, velocities, steps, notes)

    def _rows(self, link: int) -> slice:
        return slice(*self._views.ghost_offsets[link : link + 2])

    def _layout(self, link: int) -> Layout:
        views, rows = self._views, self._rows(link)
        edges = int(((views.edge_link == link) & ~views.edge_owned).sum())
        team, nodes = int(views.team_sizes[0]), int(rows.stop - rows.start)
        return Layout(views.group, team, nodes, edges, self.moving, self.coarse)
