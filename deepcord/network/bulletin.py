"""Keeps each neighbour supplied with the newest version of one thing."""

from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from deepcord.network.packets import NOTHING, Note, Packets

Content = TypeVar("Content", bound=Note)

# A receipt takes two rounds at best.
_REPEAT_INTERVAL = 3


@dataclass(frozen=True, eq=False)
class Posting:
    """What one bulletin adds to a packet sent in round `stamp`.

    Attributes:
        topic: tells a robot's bulletins apart.
        seen: the version that the sender holds of the receiver's content, or NOTHING.
        version: the round in which the sender's content was posted.
        content: left out once the receiver is known to hold it.
    """

    topic: int
    stamp: int
    seen: int
    version: int
    content: Note | None

    @property
    def byte_count(self) -> int:
        return 10 + (0 if self.content is None else self.content.byte_count)


class Bulletin(Generic[Content]):
    """One robot's end, by link. Every packet says what it holds, so a restart heals by itself."""

    def __init__(self, topic: int, kind: type[Content], link_count: int) -> None:
        self._topic, self._kind = topic, kind
        self._posted: dict[int, tuple[int, Content]] = {}
        self._seen = [NOTHING] * link_count
        self._confirmed = [NOTHING] * link_count
        self._stamps = [NOTHING] * link_count
        self._due = [0] * link_count

    @property
    def delivered(self) -> list[bool]:
        """By link, whether the neighbour has confirmed the newest content."""
        posted = (self._posted.get(link) for link in range(len(self._seen)))
        return [p is None or p[0] == seen for p, seen in zip(posted, self._confirmed, strict=True)]

    def post(self, link: int, round_: int, content: Content) -> None:
        self._posted[link], self._due[link] = (round_, content), round_

    def attached(self, packets: Packets, round_: int) -> Packets:
        """Outgoing packets with this round's postings."""
        notes = dict(packets.notes)
        for link, delivered in enumerate(self.delivered):
            version, content = self._posted.get(link, (NOTHING, None))
            if delivered or round_ < self._due[link]:
                content = None
            else:
                self._due[link] = round_ + _REPEAT_INTERVAL
            posting = Posting(self._topic, round_, self._seen[link], version, content)
            notes[link] = [*notes.get(link, ()), posting]
        return replace(packets, notes=notes)

    def read(self, arrivals: Packets) -> dict[int, Content]:
        """By link, the content among `arrivals` that is newer than any before."""
        news = {}
        for link, notes in arrivals.notes.items():
            for note in notes:
                if not isinstance(note, Posting) or note.topic != self._topic:
                    continue
                if note.stamp > self._stamps[link]:
                    self._stamps[link], self._confirmed[link] = note.stamp, note.seen
                if isinstance(note.content, self._kind) and note.version > self._seen[link]:
                    self._seen[link], news[link] = note.version, note.content
        return news
