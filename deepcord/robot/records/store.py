"""All that a robot has of the team's summaries, its own included."""

import secrets
import zlib
from collections.abc import Callable, Iterable

import numpy as np

from deepcord.io.keys import INDEX_BITS
from deepcord.network.wire.fields import Fault, require
from deepcord.robot.arrays import Keys, find, looked_up, selected, stacked
from deepcord.robot.geometry import Geometry
from deepcord.robot.keys import owners_of
from deepcord.robot.records.columns import Summaries
from deepcord.robot.records.decoding import DecodedRecords, decoded
from deepcord.robot.records.logs import Entry, Log, Origin
from deepcord.robot.records.packets import MOST_LIFE, Holding, Run, is_trail, trail_of
from deepcord.robot.records.topics import SECOND_END, SUMMARY, Record, RecordCodec, Topic

MOST_TEAMMATES = 255
# A life's low bits are random, so that two lives of one robot differ.
_LIFE_STEP, _LEAST_LIFE = 2**21, 2**14

News = tuple[list[Entry], DecodedRecords | None] | None
"""New entries, and what they say unless they are of a trail."""
Change = tuple[bytes, bytes]
"""A record's label, and its new body."""
Publish = Callable[[list[Change]], bool]
"""Adds to the robot's own log, and says whether it could."""


class RecordStore:
    """Keeps each log as bytes, to pass it on, and as numbers.

    Attributes:
        heard, said: the teammates' records, and the robot's own.
        changes: how many records of teammates' summaries have been taken.
        additions: how many of those tell of new measurements, and do not just refine a summary.
        reborn: the teammates whose old logs were dropped, until a reader clears this.
        full: the teammates whose logs are at the limit.
        unsaved: the labels that have changed, by author, until a reader clears this.
        collects: whether it takes every trail that it hears.
        offered: for the trails that it has been asked to take, how far they are known to go.
    """

    def __init__(
        self, owner: int, geometry: Geometry, capacity: int, most_teammates: int = MOST_TEAMMATES
    ) -> None:
        self.most_teammates = most_teammates
        self.owner, self.codec, self._capacity = owner, RecordCodec(geometry.group), capacity
        self.logs = {owner: Log(_life_after(-1))}
        self.heard, self.said = Summaries(geometry), Summaries(geometry)
        self.changes = self.additions = 0
        self.reborn: set[int] = set()
        self.full: set[int] = set()
        self.unsaved: dict[int, set[bytes]] = {owner: set()}
        self.collects, self.offered = False, dict[int, int]()
        self._digest: bytes | None = None
        self._stranded: Keys | None = None
        self._revisions: dict[int, int] = {}
        self._ready = self.codec.label(owner, Record(Topic.READY))
        self._status: set[bytes] = set()

    @property
    def own(self) -> Log:
        return self.logs[self.owner]

    @property
    def digest(self) -> bytes:
        if self._digest is None:
            self._digest = zlib.crc32(repr(sorted(self.holdings())).encode()).to_bytes(4)[:3]
        return self._digest

    @property
    def contacts(self) -> dict[int, set[int]]:
        """Whom each robot that is ready says that it hears."""
        contacts: dict[int, set[int]] = {}
        for said in (self.said[Topic.CONTACT], self.heard[Topic.CONTACT]):
            for author, other in np.column_stack([said.authors, owners_of(said.seconds)]).tolist():
                contacts.setdefault(author, set()).add(other)
        return contacts

    @property
    def stranded(self) -> Keys:
        """The sorted ids of the closures whose fingerprint is not in the log of the robot seen."""
        if self._stranded is None:
            bound, held = (
                stacked(self.said[topic], self.heard[topic])
                for topic in (Topic.BINDING, Topic.FINGERPRINT)
            )
            found = looked_up(held.numbers, find(held.seconds, bound.seconds), -1)
            self._stranded = np.unique(
                bound.firsts[found != bound.numbers] & ~np.uint64(SECOND_END)
            )
        return self._stranded

    def ready(self, author: int) -> tuple[int, int] | None:
        """The life and serial number of a robot's word that it is ready, with all before it."""
        log = self.logs[author]
        entry = log.newest.get(self._ready)
        return (
            (log.life, entry.serial)
            if entry and entry.body and entry.serial <= log.complete
            else None
        )

    def revision(self, author: int) -> tuple[int, int]:
        """The life and serial number of the newest record of a robot's summary."""
        return self.logs[author].life, self._revisions.get(author, 0)

    def numbers(self, topic: Topic) -> dict[int, int]:
        """By teammate, the number in its one record of this topic."""
        heard = self.heard[topic]
        return dict(zip(heard.authors.tolist(), heard.numbers.tolist(), strict=True))

    def change(self, record: Record, precision: float = 1.0) -> Change:
        """What puts a record into the robot's own log."""
        return self.codec.label(self.owner, record), self.codec.body(self.owner, record, precision)

    def withdrawal(self, record: Record) -> Change:
        return self.codec.label(self.owner, record), b""

    def status(self, contacts: Iterable[int] | None, anew: bool) -> list[Change]:
        """The records that say that the robot is ready among `contacts`, or with None, is not."""
        records = [Record(Topic.CONTACT, second=robot << INDEX_BITS) for robot in contacts or ()]
        if records and (anew or self.ready(self.owner) is None):
            records.append(Record(Topic.READY, number=self.own.complete))
        wanted = dict(map(self.change, records))
        standing = {*wanted, *[self._ready] * (contacts is not None and not anew)}
        return [*((label, b"") for label in self._status - standing), *wanted.items()]

    def holdings(self) -> list[Holding]:
        """Also of a log that lacks its beginning, or its author could not learn to outlive it."""
        logs = ((author, log) for author, log in self.logs.items() if not is_trail(author))
        return [Holding(author, log.life, log.complete) for author, log in logs if log.highest]

    def wants(self, author: int) -> bool:
        """Whether the robot takes runs of this log from others."""
        wanted = not is_trail(author) or self.collects or author in self.offered
        return wanted and author not in (self.owner, trail_of(self.owner))

    def numbered(self, records: Iterable[Change], author: int | None = None) -> Run:
        """The run that would add these labels and bodies to an own log, but for repeats.

        The trail's log begins anew with each life.
        """
        author, life = author or self.owner, self.own.life
        if (log := self.logs.get(author)) is None or log.life != life:
            log = Log(life)
        after, said = log.complete, log.newest
        records = [each for each in records if each[0] not in said or said[each[0]].body != each[1]]
        entries = [Entry(after + 1 + place, *record) for place, record in enumerate(records)]
        return Run(author, life, after, after + len(entries), entries, log.origin)

    def news_in(self, run: Run) -> News:
        """Raises `PacketError` unless all of the run can be taken."""
        log = self.logs.get(run.author)
        if log is not None and run.life < log.life:
            return None
        if log is None or not (log.life == run.life or log.leads_to(run.origin)):
            log = Log(run.life)
        entries = list(filter(log.is_news, run.entries))
        count = len(log.newest) + sum(entry.label not in log.newest for entry in entries)
        if count > self._capacity and self.wants(run.author):
            self.full.update({run.author} & self.logs.keys())
            require(False, Fault.OVERSIZED)
        if not entries:
            return None
        return entries, None if is_trail(run.author) else decoded(self.codec, run.author, entries)

    def take(self, run: Run, news: News) -> None:
        author, foreign = run.author, run.author != self.owner
        log, summaries = self.logs.get(author), self.heard if foreign else self.said
        if log is not None and log.life < run.life and log.leads_to(run.origin):
            self._carry_over(author, run.life)
        elif log is None or log.life < run.life:
            self.reborn.update([author] * (log is not None and not is_trail(author)))
            self.full.discard(author)
            summaries.forget(author)
            self._revisions.pop(author, None)
            log = self.logs[author] = Log(run.life)
            self.unsaved[author], self._stranded = set(), None
        if log.life != run.life:
            return
        log.origin = log.origin or run.origin
        unsaved, taken = self.unsaved.setdefault(author, set()), {}
        for place, entry in enumerate(news[0] if news else ()):
            if log.is_news(entry):
                self._count(author, entry, entry.label not in log.newest)
                log.put(entry)
                taken[entry.label] = place
        if news and taken and news[1] is not None:
            summaries.put(author, [*taken], selected(news[1], np.array([*taken.values()])))
        unsaved.update(taken)
        log.covered.add(run.after, run.last)
        self._digest = None

    def _count(self, author: int, entry: Entry, added: bool) -> None:
        if is_trail(author):
            return
        if (topic := entry.label[0]) in SUMMARY:
            self._revisions[author] = max(self._revisions.get(author, 0), entry.serial)
            self.changes += author != self.owner
            self.additions += author != self.owner and added and topic != Topic.OFFSET
        elif topic >= Topic.FINGERPRINT:
            self._stranded = None
        elif author == self.owner:
            (self._status.add if entry.body else self._status.discard)(entry.label)

    def is_outdated_by(self, claim: Holding) -> bool:
        """Whether a teammate has more under this robot's name than it knows itself to have said."""
        return claim.author == self.owner and claim[1:] > (self.own.life, self.own.complete)

    def begin_life_after(self, life: int) -> None:
        origin = Origin(self.own.life, self.own.complete)
        self._carry_over(self.owner, min(_life_after(life), MOST_LIFE))
        self.own.origin = origin

    def _carry_over(self, author: int, life: int) -> None:
        log = self.logs[author]
        log.life, log.origin, self._digest = life, None, None
        self.unsaved[author] = set(log.newest)


def _life_after(life: int) -> int:
    chance = _LEAST_LIFE + secrets.randbelow(_LIFE_STEP - _LEAST_LIFE)
    return (life // _LIFE_STEP + 1) * _LIFE_STEP + chance
