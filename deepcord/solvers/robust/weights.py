"""How the owner of an edge between two robots tells the other end its weight."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from deepcord.graph import Views
from deepcord.network import NOTHING, Note, Packets
from deepcord.network.wire import Reader, Writer, require


@dataclass(frozen=True, eq=False)
class Weights(Note, kind=7):
    """[k] trust in the edges that the sender owns on one link, in `edges_over` order."""

    version: int
    trust: Tensor

    def write(self, writer: Writer) -> None:
        writer.counts(self.version)
        # Most edges are trusted fully, and zeros take no room.
        writer.floats(1 - self.trust)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        version, trust = reader.round(), 1 - reader.floats(reader.layout.edges)
        require(((trust >= 0) & (trust <= 1)).all())
        return cls(version, trust)


@dataclass(frozen=True)
class WeightsTaken(Note, kind=8):
    """The version of the receiver's weights that the sender works with."""

    version: int

    def write(self, writer: Writer) -> None:
        writer.counts(self.version)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(reader.round())


class WeightExchange:
    """One robot's end, on all of its links."""

    def __init__(self, link_count: int) -> None:
        self._told, self._taken = [NOTHING] * link_count, [NOTHING] * link_count
        self._heard = [NOTHING] * link_count
        self._outgoing: list[tuple[int, Note]] = []

    def is_taken(self, link: int) -> bool:
        """Whether the neighbour works with the newest weights."""
        return self._taken[link] >= self._told[link]

    def tell(self, link: int, round_: int, trust: Tensor) -> None:
        self._told[link] = max(round_, self._told[link] + 1)
        self._outgoing.append((link, Weights(self._told[link], trust)))

    def attached(self, packets: Packets) -> Packets:
        notes, self._outgoing = self._outgoing, []
        return packets.with_notes(notes)

    def read(self, arrivals: Packets) -> dict[int, Tensor]:
        """By link, the weights among `arrivals` that are newer than any before."""
        news = {}
        for link, receipt in arrivals.notes_of(WeightsTaken):
            self._taken[link] = max(self._taken[link], receipt.version)
        for link, weights in arrivals.notes_of(Weights):
            if weights.version > self._heard[link]:
                self._heard[link], news[link] = weights.version, weights.trust
                self._outgoing.append((link, WeightsTaken(weights.version)))
        return news


def edges_over(views: Views, link: int, owned: bool) -> Tensor:
    """The edges on a link that this end owns, or the other, in an order that both ends share.

    It is that of their nodes' keys, since each robot's file may list them in an order of its own.
    """
    edges = ((views.edge_link == link) & (views.edge_owned == owned)).nonzero()[:, 0]
    first, second = views.factors.edges[edges].unbind(1)
    return edges[(first * len(views.keys) + second).argsort(stable=True)]
