"""Each robot's numbered records, as far as they have got here."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator
from typing import NamedTuple

_MOST_SPANS = 64


class Entry(NamedTuple):
    """A record, with its place in the order in which its author wrote."""

    serial: int
    label: bytes
    body: bytes


class Origin(NamedTuple):
    """A life begins with the records that an earlier `life` had up to the serial number `last`."""

    life: int
    last: int


class Spans:
    """A set of serial numbers, as disjoint spans (after, last]. It forgets the highest if full."""

    def __init__(self) -> None:
        self.spans: list[tuple[int, int]] = []

    def add(self, after: int, last: int) -> None:
        apart = []
        for span in self.spans:
            if span[1] < after or span[0] > last:
                apart.append(span)
            else:
                after, last = min(after, span[0]), max(last, span[1])
        self.spans = sorted(apart + [(after, last)] * (last > after))[:_MOST_SPANS]

    def gaps(self, last: int) -> Iterator[tuple[int, int]]:
        """The spans up to `last` that are missing."""
        after = 0
        for start, end in [*self.spans, (last, last)]:
            if after < min(start, last):
                yield after, min(start, last)
            after = end


class Log:
    """The newest record of each label, from one life of one robot.

    Each start of a robot begins a life, since its storage may be an old copy, from which the same
    serial numbers would go to other records. The higher number is the later life.

    Attributes:
        covered: the serial numbers that have either arrived or been replaced.
        origin: what the life took over, if that is known.
    """

    def __init__(self, life: int) -> None:
        self.life, self.covered = life, Spans()
        self.origin: Origin | None = None
        self.newest: dict[bytes, Entry] = {}
        self._serials: list[int] = []
        self._by_serial: dict[int, Entry] = {}

    @property
    def complete(self) -> int:
        """The serial number up to which nothing is missing."""
        spans = self.covered.spans
        return spans[0][1] if spans and spans[0][0] == 0 else 0

    @property
    def highest(self) -> int:
        """The highest serial number that anything is known of."""
        return max([0, *self._serials[-1:], *(last for _, last in self.covered.spans[-1:])])

    def leads_to(self, origin: Origin | None) -> bool:
        """Whether all of this log also belongs to a life with that origin."""
        return origin is not None and origin.life == self.life and self.highest <= origin.last

    def is_news(self, entry: Entry) -> bool:
        known = self.newest.get(entry.label)
        return entry.serial not in self._by_serial and (not known or known.serial < entry.serial)

    def put(self, entry: Entry) -> None:
        if (old := self.newest.get(entry.label)) is not None:
            del self._serials[bisect_left(self._serials, old.serial)], self._by_serial[old.serial]
        self.newest[entry.label] = self._by_serial[entry.serial] = entry
        insort(self._serials, entry.serial)

    def between(self, after: int, last: int) -> Iterator[Entry]:
        serials = self._serials
        for place in range(bisect_right(serials, after), bisect_right(serials, last)):
            yield self._by_serial[serials[place]]
