"""A seeded network that delays, drops and reorders packets, and counts every byte."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from deepcord.errors import InputError
from deepcord.graph import Views
from deepcord.linalg import device_tensor
from deepcord.network.packets import NOTHING, Note, Packets, halo_bytes


@dataclass(frozen=True)
class Outage:
    """Nothing reaches or leaves `robot` while start <= round < end."""

    robot: int
    start: int = 0
    end: float = float("inf")


@dataclass(frozen=True)
class Links:
    """Each packet is late by 0 to `delay` rounds, uniformly, and lost with probability `drop`."""

    delay: int = 0
    drop: float = 0.0
    seed: int = 0
    outages: tuple[Outage, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.delay, int | np.integer) or not 0 <= self.delay < 2**31:
            raise InputError(f"delay must be a whole number of rounds from 0, not {self.delay}.")
        if not (isinstance(self.drop, Real) and 0 <= self.drop < 1):
            raise InputError(f"drop must be at least 0 and below 1, not {self.drop}.")
        if self.seed < 0:
            raise InputError(f"seed must not be negative, not {self.seed}.")

    @property
    def synchronous(self) -> bool:
        return self.delay == 0 and self.drop == 0 and not self.outages


class Simulator:
    """Carries packets among the views of whole teams. Each team has its own `Links`.

    Attributes:
        bytes_sent: [R] everything that each robot has sent, lost packets included. The one-off
            description of a view's halo is charged to the robot that needs it.
    """

    def __init__(self, views: Views, links: Sequence[Links]) -> None:
        self.bytes_sent = halo_bytes(views)
        self._views = views
        self._links = links
        self._generators = [np.random.default_rng(team.seed) for team in links]
        self._synchronous = all(team.synchronous for team in links)
        self._round = 0
        self._in_flight: dict[int, list[tuple[Packets, NDArray[np.bool_]]]] = defaultdict(list)
        link_teams = views.teams[views.link_view]
        self._team_offsets = np.searchsorted(link_teams, np.arange(len(links) + 1))

        team_start = np.searchsorted(views.teams, link_teams)
        peer_view = team_start + views.link_peer
        codes = views.link_view * len(views) + peer_view
        self._opposite = np.searchsorted(codes, peer_view * len(views) + views.link_view)
        shift = views.shared_offsets[self._opposite] - views.ghost_offsets[:-1]
        rows = np.repeat(shift, np.diff(views.ghost_offsets)) + np.arange(len(views.ghost_link))
        self._source_rows = device_tensor(rows, views.device)
        self._source_links = device_tensor(self._opposite, views.device)

    def exchange(self, outgoing: Packets) -> Packets:
        """Send this round's packets, and return what arrives in this round."""
        np.add.at(self.bytes_sent, self._views.link_view, outgoing.byte_counts(self._views))
        incoming = self._turned_around(outgoing)
        if self._synchronous:
            return incoming
        delays = self._draw_delays()
        for delay in np.unique(delays[delays != NOTHING]).tolist():
            self._in_flight[self._round + delay].append((incoming, delays == delay))
        due = self._in_flight.pop(self._round, [])
        self._round += 1

        arrivals = replace(incoming, stamps=np.full_like(incoming.stamps, NOTHING))
        notes: dict[int, list[Note]] = defaultdict(list)
        for packets, arriving in due:
            stamps = np.where(arriving, packets.stamps, NOTHING)
            arrivals = arrivals.overlaid(replace(packets, stamps=stamps), self._views)
            for link, carried in packets.notes.items():
                if arriving[link]:
                    notes[link].extend(carried)
        return replace(arrivals, notes=dict(notes))

    def _turned_around(self, packets: Packets) -> Packets:
        """The same packets, laid out as their receivers index them."""
        opposite, rows = self._opposite, self._source_rows
        return Packets(
            packets.stamps[opposite],
            packets.epochs[opposite],
            packets.poses.index_select(0, rows),
            None if packets.velocities is None else packets.velocities.index_select(0, rows),
            None if packets.steps is None else packets.steps[self._source_links],
            {int(opposite[link]): notes for link, notes in packets.notes.items()},
        )

    def _draw_delays(self) -> NDArray[np.int64]:
        """[L] by incoming link, with NOTHING for a lost packet."""
        views = self._views
        delays = np.zeros(views.link_count, dtype=np.int64)
        for team, (links, generator) in enumerate(zip(self._links, self._generators, strict=True)):
            if links.synchronous:
                continue
            span = slice(*self._team_offsets[team : team + 2])
            ends = views.robots[views.link_view[span]], views.link_peer[span]
            drawn = generator.integers(0, links.delay + 1, len(ends[0]))
            lost = generator.random(len(drawn)) < links.drop
            for outage in links.outages:
                if outage.start <= self._round < outage.end:
                    lost |= (ends[0] == outage.robot) | (ends[1] == outage.robot)
            delays[span] = np.where(lost, NOTHING, drawn)
        return delays
