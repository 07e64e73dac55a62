"""Trades records with the robots that one port reaches, until all of them hold the same.

A robot says what it holds, asks one neighbour for what it lacks, and broadcasts what it is asked
for. There are no receipts: what is lost is still lacking, and is asked for again.
Trails are not for everyone. They are offered to one neighbour until that says that it holds them.
"""

import math
from collections import deque
from dataclasses import dataclass, field

from deepcord.network.wire import Envelope
from deepcord.network.wire.header import HEAD_BYTES
from deepcord.robot.records import packets
from deepcord.robot.records.logs import Entry, Spans
from deepcord.robot.records.packets import (
    Holding,
    Offer,
    Packet,
    Probe,
    Relayed,
    Request,
    Run,
    is_trail,
    owner_of_trail,
)
from deepcord.robot.records.store import RecordStore
from deepcord.robot.records.throttle import Throttle

# More datagrams than this are dropped on their way through, as a full radio would drop them.
MOST_RELAYED = 4096

# In seconds, as are the next three. Records are sent only for a neighbour heard so recently.
_PRESENCE = 2.0
# What is still lacking is asked for again.
_RETRY = 0.35
# Between announcements of what the robot has come to hold, and of all that it holds.
_NEW_HOLDINGS = 0.95
_ALL_HOLDINGS = 3.0
# Requests wait this many times as long as the link takes for one full packet.
_PACKETS_A_RETRY = 3
_GAPS_A_REQUEST = 8
_RETRIES_AN_OFFER = 3
_HOLDINGS_A_GREETING = 8


@dataclass
class _Neighbour:
    heard: float = -math.inf
    digest: bytes = b""
    holdings: dict[int, Holding] = field(default_factory=dict)


class Port:
    """A radio that all in range hear, or the link to one neighbour.

    It sends no more than `bandwidth` bytes a second, in packets of at most `mtu` bytes, and a
    packet at least every `greeting` seconds.

    Attributes:
        retry: the seconds after which what is still lacking is asked for again.
        room: the most bytes of one packet's parts.
        present: the neighbours that have been heard just now.
        bearers: those of them that are to have all trails.
        round_bytes: those of `bytes_sent` that carried the robot's rounds, but for repeats.
    """

    def __init__(
        self, records: RecordStore, envelope: Envelope, bandwidth: float, mtu: int, greeting: float
    ) -> None:
        self._records, self._envelope, self._greeting = records, envelope, greeting
        self.throttle, self._mtu = Throttle(bandwidth, mtu), mtu
        self.room = mtu - envelope.overhead - HEAD_BYTES
        self.retry = _RETRY + _PACKETS_A_RETRY * mtu / bandwidth
        self.neighbours: dict[int, _Neighbour] = {}
        self._present: list[_Neighbour] = []
        self.present, self.bearers = set[int](), set[int]()
        # By trail: who has shown how much of it, and since when a bearer has lacked some.
        self._shown: dict[int, tuple[int, Holding]] = {}
        self._lacked: dict[tuple[int, int], float] = {}
        self._probes: dict[int, Probe] = {}
        self._answers: list[bytes] = []
        self._owed: dict[int, Spans] = {}
        self._backlog: set[int] = set()
        self._unsent: deque[bytes] = deque()
        self._relaying: dict[int, deque[Relayed]] = {}
        self._announced: set[Holding] = set()
        self._last = dict.fromkeys(("sent", "asked", "new", "all"), -math.inf)
        self._now, self.bytes_sent, self.round_bytes = 0.0, 0, 0

    @property
    def has_company(self) -> bool:
        return bool(self._present)

    @property
    def level(self) -> bool:
        """Whether all in range hold what this robot holds."""
        return all(neighbour.digest == self._records.digest for neighbour in self._present)

    @property
    def owes_trails(self) -> bool:
        return bool(self._lacking())

    def heard(self, robot: int) -> float:
        """When this neighbour's latest packet came."""
        return self.neighbours[robot].heard

    def is_congested(self, destination: int) -> bool:
        return destination in self._relaying

    def note(self, packet: Packet) -> None:
        """Take in what a packet says of its sender, once the store has its records."""
        records = self._records
        neighbour = self.neighbours.setdefault(packet.sender, _Neighbour())
        neighbour.digest, held = packet.digest, neighbour.holdings
        implied = (Holding(run.author, run.life, run.last) for run in packet.runs)
        claims = [max(each, held.get(each.author, each)) for each in implied]
        for claim in claims + packet.holdings:
            if claim.author in held or len(held) <= 2 * records.most_teammates + 1:
                held[claim.author] = claim
        offered = [Holding(*each[1:]) for each in packet.offers if each.client == records.owner]
        for claim in claims + offered:
            if is_trail(claim.author) and records.wants(claim.author):
                self._shown[claim.author] = packet.sender, claim
        for probe in packet.probes:
            if probe.author == records.owner:
                self.throttle.answered(packet.sender, probe.number, probe.stamp)
            elif probe.author == packet.sender:
                self._probes[probe.author] = probe
        for request in packet.requests:
            # Behind a backlog, much of what is asked for again is still on its way.
            mine = request.server == records.owner and request.author not in self._backlog
            if mine and (log := records.logs.get(request.author)):
                self.offer(request.author, request.after, min(request.last, log.complete))

    def advance(self, now: float, stamp: int, arrivals: set[int]) -> None:
        """`arrivals` are the robots heard since the last call, and `stamp` is for their probes."""
        self._now, since = now, now - _PRESENCE - self.retry
        self._answers = [packets.part_bytes(x._replace(stamp=stamp)) for x in self._probes.values()]
        self._probes.clear()
        for robot in arrivals & self.neighbours.keys():
            if self.neighbours[robot].heard < since:
                self._last["all"] = -math.inf
            self.neighbours[robot].heard = now
        present = {robot: each for robot, each in self.neighbours.items() if each.heard >= since}
        self._present, self.present = [*present.values()], set(present)
        self.throttle.advance(now, present.keys())
        self.retry = _RETRY + _PACKETS_A_RETRY * self._mtu / self.throttle.rate

    def offer(self, author: int, after: int, last: int) -> None:
        """Send the serial numbers (after, last] of a log."""
        self._owed.setdefault(author, Spans()).add(after, last)

    def withdraw(self, author: int) -> None:
        """Send nothing more of a log, since another life of its author takes its place."""
        self._owed.pop(author, None)

    def relay(self, part: Relayed) -> None:
        if part.size <= self.room:
            queue = self._relaying.setdefault(part.header.destination, deque(maxlen=MOST_RELAYED))
            queue.append(part)

    def send(self) -> list[bytes]:
        idle = not self._unsent
        if not self._present:
            self._owed.clear()
            self._unsent.clear()
        elif idle and not self.level:
            self._unsent.extend(map(packets.part_bytes, self._requests()))
            self._unsent.extend(map(packets.part_bytes, self._holdings()))
        if self._present and idle:
            self._unsent.extend(map(packets.part_bytes, [*self._offers(), *self._receipts()]))
        sent, throttle = [], self.throttle
        while throttle.is_open and (parts := self._filled()):
            sent.append(self._sealed(parts))
        waiting, self._backlog = bool(self._unsent or self._owed or self._relaying), {*self._owed}
        if (number := throttle.probe(waiting)) is not None:
            self._answers.append(packets.part_bytes(Probe(self._records.owner, number)))
        greeting = self._now - self._last["sent"] >= self._greeting + waiting * self.retry
        greeting &= throttle.credit >= self._mtu / 2
        if greeting and not self.level:
            self._answers += map(packets.part_bytes, self._unheard_of()[:_HOLDINGS_A_GREETING])
        if greeting or (self._answers and throttle.credit >= 0):
            sent.append(self._sealed(self._answered()))
        return sent

    def farewell(self) -> bytes:
        """One last packet with the robot's newest records, which cannot wait for its turn."""
        self._unsent.clear()
        self._relaying.clear()
        return self._sealed(self._filled())

    def _is_due(self, what: str, period: float) -> bool:
        due = self._now - self._last[what] >= period
        self._last[what] = self._now if due else self._last[what]
        return due

    def _holdings(self) -> list[Holding]:
        if self._is_due("all", _ALL_HOLDINGS + self.retry):
            self._announced, self._last["new"] = set(), self._now
        elif not self._is_due("new", _NEW_HOLDINGS):
            return []
        before, self._announced = self._announced, set(self._records.holdings())
        return sorted(self._announced - before)

    def _unheard_of(self) -> list[Holding]:
        """What a neighbour may not know that it lacks, since an announcement can be lost."""
        held = self._records.holdings()
        known = [[each.holdings.get(x.author, ()) for each in self._present] for x in held]
        return [x for x, claims in zip(held, known, strict=True) if min(claims) < x]

    def _requests(self) -> list[Request]:
        if self._now - self._last["asked"] < self.retry:
            return []
        records, best = self._records, {}
        others = sorted(self.neighbours.items(), key=lambda item: -item[1].heard)
        for server, neighbour in others[: len(self._present)]:
            for author, claim in (
                neighbour.holdings.items() if neighbour.digest != records.digest else ()
            ):
                log = records.logs.get(author)
                lacking = log is None or claim[1:] > (log.life, log.complete)
                lacking &= author != records.owner and not is_trail(author)
                if lacking and claim.last and author not in best:
                    best[author] = server, claim
        requests = [x for server, claim in best.values() for x in self._asking(server, claim)]
        self._last["asked"] = self._now if requests else self._last["asked"]
        return requests

    def _asking(self, server: int, claim: Holding) -> list[Request]:
        author, log = claim.author, self._records.logs.get(claim.author)
        if log is not None and log.life >= claim.life and author in self._records.full:
            return []
        gaps = list((log.covered if log else Spans()).gaps(claim.last))[:_GAPS_A_REQUEST]
        # Any run of a new life shows whether the records of the old one still hold.
        return [Request(server, author, *gap) for gap in gaps or [(claim.last - 1, claim.last)]]

    def _lacking(self) -> list[Offer]:
        """The trails of which a bearer has not said that it has all."""
        return [
            Offer(bearer, author, log.life, log.complete)
            for bearer in self.bearers
            for author, log in self._records.logs.items()
            if is_trail(author) and owner_of_trail(author) != bearer and log.complete
            if self.neighbours[bearer].holdings.get(author, ()) < (author, log.life, log.complete)
        ]

    def _offers(self) -> list[Offer]:
        """New records go out unasked, so an offer waits for their receipt."""
        lacking, now = self._lacking(), self._now
        self._lacked = {x[:2]: self._lacked.get(x[:2], now) for x in lacking}
        due = [x for x in lacking if now - self._lacked[x[:2]] >= _RETRIES_AN_OFFER * self.retry]
        self._lacked |= {offer[:2]: now for offer in due}
        return due

    def _receipts(self) -> list[Holding | Request]:
        """For each trail that has been shown: what is lacking of it, or else that nothing is."""
        parts: list[Holding | Request] = []
        for author, (server, claim) in self._shown.items():
            log = self._records.logs.get(author)
            if log is not None and claim[1:] <= (log.life, log.complete):
                parts.append(Holding(author, log.life, log.complete))
            elif claim.last:
                parts += self._asking(server, claim)
        self._shown.clear()
        return parts

    def _filled(self) -> bytes:
        """The parts of the next packet."""
        parts, room = self._answered(), self.room
        while self._unsent and len(parts) + len(self._unsent[0]) <= room:
            parts += self._unsent.popleft()
        # The robot's own records go first, since no other neighbour may have them.
        for author in sorted(self._owed, key=lambda each: each != self._records.owner):
            spans = self._owed[author].spans
            while spans and (run := self._run(author, *spans[0], room - len(parts))):
                parts += packets.part_bytes(run)
                spans[:1] = [(run.last, spans[0][1])] * (run.last < spans[0][1])
            if spans:
                break
            del self._owed[author]
        return parts + self._datagram(room - len(parts))

    def _datagram(self, room: int) -> bytes:
        """Destinations take turns, or one long message would look like silence to the others."""
        for destination, queue in self._relaying.items():
            if queue[0].size <= room:
                part = self._relaying.pop(destination).popleft()
                self._relaying |= {destination: queue} if queue else {}
                self.round_bytes += part.of_round * (self._mtu - self.room + part.size)
                return packets.part_bytes(part)
        return b""

    def _answered(self) -> bytes:
        parts = b""
        while self._answers and len(parts) + len(self._answers[-1]) <= self.room:
            parts += self._answers.pop()
        return parts

    def _run(self, author: int, after: int, last: int, room: int) -> Run | None:
        """As much of (after, last] as fits."""
        log, serial = self._records.logs[author], after
        entries: list[Entry] = []
        # In the smallest packets there is no room for the origin, and teammates fetch all anew.
        spare = self.room - packets.RUN_BYTES - self._records.codec.longest
        origin = log.origin if spare >= packets.ORIGIN_BYTES else None
        room -= packets.RUN_BYTES + packets.ORIGIN_BYTES * (origin is not None)
        for entry in log.between(after, last):
            size = packets.entry_size(entry, serial)
            if size > self.room - packets.RUN_BYTES:
                # A trail from a robot with larger packets, which would hold up all else for ever.
                continue
            if (room := room - size) < 0:
                return Run(author, log.life, after, serial, entries, origin) if entries else None
            entries.append(entry)
            serial = entry.serial
        return Run(author, log.life, after, last, entries, origin) if room >= 0 else None

    def _sealed(self, parts: bytes) -> bytes:
        payload = packets.payload_of(self._records.owner, self._records.digest, parts)
        packet = self._envelope.seal(payload)
        self.throttle.spend(len(packet))
        self.bytes_sent += len(packet)
        self._last["sent"] = self._now
        return packet
