"""How the owner of an edge between two robots tells the other end its weight."""

from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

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
class Taken:
    """The version of the receiver's announcement that the sender works with."""

    version: int

    def write(self, writer: Writer) -> None:
        writer.counts(self.version)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(reader.round())


class WeightsTaken(Taken, Note, kind=8):
    pass


Versioned = TypeVar("Versioned", bound=Note)


class Announcements(Generic[Versioned]):
    """One robot's end on all of its links, for a `note` whose first field is its `version`."""

    def __init__(self, link_count: int, note: type[Versioned], receipt: type[Taken]) -> None:
        self._note: Any = note
        self._receipt: Any = receipt
        self._heard = [NOTHING] * link_count
        self._told, self._taken = [NOTHING] * link_count, [NOTHING] * link_count
        self._outgoing: list[tuple[int, Note]] = []

    def is_taken(self, link: int) -> bool:
        """Whether the neighbour works with the newest version."""
        return self._taken[link] >= self._told[link]

    def tell(self, link: int, round_: int, *fields: Any) -> None:
        self._told[link] = max(round_, self._told[link] + 1)
        self._outgoing.append((link, self._note(self._told[link], *fields)))

    def attached(self, packets: Packets) -> Packets:
        notes, self._outgoing = self._outgoing, []
        return packets.with_notes(notes)

    def read(self, arrivals: Packets) -> dict[int, Versioned]:
        """By link, the notes among `arrivals` that are newer than any before."""
        news = {}
        for link, receipt in arrivals.notes_of(self._receipt):
            self._taken[link] = max(self._taken[link], receipt.version)
        for link, note in arrivals.notes_of(self._note):
            if note.version > self._heard[link]:
                self._heard[link], news[link] = note.version, note
                self._outgoing.append((link, self._receipt(note.version)))
        return news


def edges_over(views: Views, link: int, owned: bool) -> Tensor:
    """The edges on a link that this end owns, or the other, in an order that both ends share.

    It is that of their nodes' keys, since each robot's file may list them in an order of its own.
    """
    edges = ((views.edge_link == link) & (views.edge_owned == owned)).nonzero()[:, 0]
    first, second = views.factors.edges[edges].unbind(1)
    return edges[(first * len(views.keys) + second).argsort(stable=True)]
