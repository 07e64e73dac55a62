"""What neighbours tell each other while they form clusters."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from deepcord.network.coarse_model import Indices, read_clusters
from deepcord.network.wire import Note, Reader, Writer, require
from deepcord.solvers.team.voronoi import FAR, NO_CELL

OFFER, FINAL = 1, 2


@dataclass(frozen=True, eq=False)
class Labels(Note, kind=2):
    """A robot's clusters, for the s nodes that one of its links carries.

    Attributes:
        phase: OFFER, or FINAL once it has weighed its neighbours' offers.
        radius: that of the clusters which it offered.
        clusters: [k] the ids of the clusters that those nodes lie in.
        frames: [k, packed_size] the pose about which each cluster's twists are taken.
        members: [s] each node's index into `clusters`, or NO_CELL.
        distances: [s] from each node to its cluster's seed, and FAR for one that has none.
    """

    phase: int
    radius: int
    clusters: Indices
    frames: NDArray[np.float64]
    members: Indices
    distances: Indices

    @property
    def topic(self) -> Hashable:
        return self.kind, self.phase

    @property
    def cells(self) -> Indices:
        """[s] each node's cluster."""
        return np.append(self.clusters, NO_CELL)[self.members]

    def write(self, writer: Writer) -> None:
        writer.counts(self.phase, self.radius, len(self.clusters))
        writer.integers(self.clusters)
        writer.floats(self.frames)
        writer.integers(self.members - NO_CELL)
        writer.integers(self.distances[self.members != NO_CELL])

    @classmethod
    def read(cls, reader: Reader) -> Self:
        phase, radius = reader.count(FINAL), reader.count(FAR // 4)
        nodes = reader.layout.nodes
        count = reader.count(nodes)
        require(phase >= OFFER)
        clusters, frames = read_clusters(reader, count), reader.poses(count).numpy()
        members = reader.integers(nodes, least=0, most=count) + NO_CELL
        distances, reached = np.full(nodes, FAR), members != NO_CELL
        distances[reached] = reader.integers(int(reached.sum()), least=0, most=FAR)
        return cls(phase, radius, clusters, frames, members, distances)
