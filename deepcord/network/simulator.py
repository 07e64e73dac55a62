"""A seeded network that delays, drops and reorders packets, and counts every byte."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from deepcord.graph import Views
from deepcord.linalg import device_tensor
from deepcord.network.boundaries import BoundaryWriter
from deepcord.network.channel import Channel
from deepcord.network.links import Links, Medium
from deepcord.network.pacer import Pacer
from deepcord.network.packets import NOTHING, Packets
from deepcord.network.wire import HEADER_BYTES, Datagram, Note, Writer, encode


class _Sent(NamedTuple):
    """In place of a decoded boundary: its round, its `holds`, and all that was sent with it."""

    round: int
    holds: int
    incoming: Packets


class Simulator:
    """Carries packets among the views of whole teams. Each team has its own `Links`.

    Every link has the channel and the pacer that a real robot has. Without a `writer`, as in
    training, boundary poses pass as they are, on any device, and take no bytes.

    Attributes:
        bytes_sent: [R] everything that each robot has sent, lost packets included. The one-off
            description of a view's halo is charged to the robot that needs it.
    """

    def __init__(
        self, views: Views, links: Sequence[Links], writer: BoundaryWriter | None = None
    ) -> None:
        self.bytes_sent = (
            np.zeros(len(views), np.int64) if writer is None else _halo_bytes(views.on_host)
        )
        self._views, self._writer = views, writer
        self._round = 0
        self._in_flight: dict[int, list[tuple[int, Datagram]]] = defaultdict(list)
        link_teams = views.teams[views.link_view]
        kinds = [links[team] for team in link_teams.tolist()]
        self._channels = [
            Channel(kind.synchronous, kind.mtu, bool(kind.bandwidth)) for kind in kinds
        ]
        self._pacers = [Pacer[tuple[Datagram, int]](kind.bandwidth) for kind in kinds]
        offsets = np.searchsorted(link_teams, np.arange(len(links) + 1)).tolist()
        receivers = views.robots[views.link_view]
        self._media: list[tuple[slice, Medium | None]] = []
        for team, (first, last) in zip(links, pairwise(offsets), strict=True):
            ends = receivers[first:last], views.link_peer[first:last]
            medium = None if team.synchronous else Medium(team, ends)
            self._media.append((slice(first, last), medium))

        peer_view = np.searchsorted(views.teams, link_teams) + views.link_peer
        codes = views.link_view * len(views) + peer_view
        self._opposite = np.searchsorted(codes, peer_view * len(views) + views.link_view)
        shift = views.shared_offsets[self._opposite] - views.ghost_offsets[:-1]
        rows = np.repeat(shift, np.diff(views.ghost_offsets)) + np.arange(len(views.ghost_link))
        self._source_rows = device_tensor(rows, views.device)
        self._source_links = device_tensor(self._opposite, views.device)

    def exchange(self, outgoing: Packets) -> Packets:
        """Send this round's packets, and return what arrives in this round."""
        incoming = self._queue(outgoing)
        self._transmit()
        arrivals = self._deliver(incoming)
        self._round += 1
        return arrivals

    def _queue(self, outgoing: Packets) -> Packets:
        """Give each idle link its packets. Returns the boundaries as their receivers index them."""
        for link, notes in outgoing.notes.items():
            for note in notes:
                self._channels[link].post(note)
        idle = [link for link, pacer in enumerate(self._pacers) if not pacer.busy]
        wanting = [link for link in idle if self._channels[link].wants_boundary]
        parcels = dict.fromkeys(wanting, (b"", NOTHING))
        if self._writer is not None and wanting:
            boundaries, outgoing = self._writer.write(outgoing, wanting)
            parcels = {link: (encode(each), each.holds) for link, each in boundaries.items()}
        incoming = self._turned_around(outgoing)
        for link in idle:
            boundary = None
            if link in parcels:
                boundary = parcels[link][0], _Sent(self._round, parcels[link][1], incoming)
            for datagram in self._channels[link].flush(boundary):
                size = HEADER_BYTES + len(datagram.encode())
                self._pacers[link].add((datagram, size), size, self._round)
        return incoming

    def _transmit(self) -> None:
        released = [pacer.release(self._round + 1) for pacer in self._pacers]
        sizes = [sum(size for _, size in packets) for packets in released]
        np.add.at(self.bytes_sent, self._views.link_view, np.array(sizes, np.int64))
        for span, medium in self._media:
            carried = [released[link] for link in self._opposite[span].tolist()]
            for turn in range(max(map(len, carried), default=0)):
                sending = [turn < len(packets) for packets in carried]
                delays = [0] * len(carried)
                if medium is not None:
                    delays = medium.delays(self._round, np.array(sending)).tolist()
                for link, (packets, delay) in enumerate(zip(carried, delays, strict=True)):
                    if sending[link] and delay != NOTHING:
                        arrival = span.start + link, packets[turn][0]
                        self._in_flight[self._round + delay].append(arrival)

    def _deliver(self, incoming: Packets) -> Packets:
        notes: dict[int, list[Note]] = {}
        newest: dict[int, _Sent] = {}
        for link, datagram in self._in_flight.pop(self._round, []):
            messages = self._channels[link].open(datagram)
            # On a slow link, a piece of a long parcel is all that shows the neighbour to be there.
            if datagram.pieces:
                notes.setdefault(link, [])
            for message in messages:
                if not isinstance(message, _Sent):
                    notes.setdefault(link, []).append(message)
                elif link not in newest or newest[link].round < message.round:
                    newest[link] = message
        sources: dict[Packets, list[int]] = defaultdict(list)
        for link, sent in newest.items():
            sources[sent.incoming].append(link)
            if self._writer is not None:
                self._writer.heard(link, int(sent.incoming.stamps[link]), sent.holds)
        arrivals = replace(incoming, stamps=np.full_like(incoming.stamps, NOTHING))
        for source, links in sources.items():
            stamps = np.full_like(source.stamps, NOTHING)
            stamps[links] = source.stamps[links]
            arrivals = arrivals.overlaid(replace(source, stamps=stamps), self._views)
        return replace(arrivals, notes=notes)

    def _turned_around(self, packets: Packets) -> Packets:
        """The same boundaries, laid out as their receivers index them."""
        opposite, rows = self._opposite, self._source_rows
        return Packets(
            packets.stamps[opposite],
            packets.epochs[opposite],
            packets.placements[opposite],
            packets.poses.index_select(0, rows),
            None if packets.velocities is None else packets.velocities.index_select(0, rows),
            None if packets.steps is None else packets.steps[self._source_links],
        )


def _halo_bytes(views: Views) -> NDArray[np.int64]:
    """[R] what each robot must be told once about edges that do not touch its own nodes."""
    holders, sizes = views.node_view[views.halo.edges[:, 0]], np.zeros(len(views), np.int64)
    for view in holders.unique().tolist():
        halo, writer = views.halo.select(holders == view), Writer()
        writer.integers(views.node_index[halo.edges].numpy())
        writer.floats(views.group.pack(halo.measurements))
        writer.floats(halo.weights)
        if halo.information is not None:
            writer.integers(halo.kind_indices)
            writer.symmetric(halo.information)
        sizes[view] = len(writer.data)
    return sizes
