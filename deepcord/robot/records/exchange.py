"""Trades records with the robots in range, until all of them hold the same.

A robot says what it holds, asks one neighbour for what it lacks, and broadcasts what it is asked
for. There are no receipts: what is lost is still lacking, and is asked for again.
"""

import math
from collections import Counter, deque
from dataclasses import dataclass, field

from deepcord.network.rate import arrival_stamp
from deepcord.network.wire import Envelope, Fault, PacketError, require
from deepcord.robot.records import packets
from deepcord.robot.records.logs import Entry, Spans
from deepcord.robot.records.packets import Holding, Packet, Probe, Relayed, Request, Run
from deepcord.robot.records.store import RecordStore
from deepcord.robot.records.throttle import Throttle

MOST_TEAMMATES = 255
# In seconds. A teammate counts as in contact until it has been silent for this long.
PATIENCE = 10.0
# More parts than this are dropped on their way through, as a full radio would drop them.
_MOST_RELAYED = 4096

# In seconds, as are the next five. A robot with nothing to say shows this often that it is there.
_GREETING = 0.55
# Records are sent only for a neighbour that was heard so recently.
_PRESENCE = 2.0
# What is still lacking is asked for again.
_RETRY = 0.35
# Between announcements of what the robot has come to hold, and of all that it holds.
_NEW_HOLDINGS = 0.95
_ALL_HOLDINGS = 3.0
# Between new lives, so that two robots of one name do not flood the team.
_LIFE = 10.0
# Requests wait this many times as long as the link takes for one full packet.
_PACKETS_A_RETRY = 3
_GAPS_A_REQUEST = 8
# In seconds. It outlasts every wait, and a far longer step would round away all later ones.
_LONGEST_STEP = 3600.0


@dataclass
class _Neighbour:
    heard: float = -math.inf
    digest: bytes = b""
    holdings: dict[int, Holding] = field(default_factory=dict)


class Exchange:
    """Sends no more than `bandwidth` bytes a second, in packets of at most `mtu` bytes.

    Attributes:
        elapsed: the seconds since the first `advance`, less any jumps of the clock.
        last_heard: by robot, on the caller's clock.
        dropped: how many packets were refused, by cause.
        lives: how often the team has held other records under this robot's name.
    """

    def __init__(
        self, records: RecordStore, envelope: Envelope, bandwidth: float, mtu: int
    ) -> None:
        self._records, self._envelope = records, envelope
        self._throttle, self._mtu = Throttle(bandwidth, mtu), mtu
        self._room = mtu - envelope.overhead - packets.HEAD_BYTES
        self._retry = _RETRY + _PACKETS_A_RETRY * mtu / bandwidth
        self._neighbours: dict[int, _Neighbour] = {}
        self._arrivals: set[int] = set()
        self._present: list[_Neighbour] = []
        self._probes: dict[int, Probe] = {}
        self._answers: list[bytes] = []
        self._owed: dict[int, Spans] = {}
        self._backlog: set[int] = set()
        self._unsent: deque[bytes] = deque()
        self._relaying: dict[int, deque[bytes]] = {}
        self._relayed = deque[Relayed](maxlen=_MOST_RELAYED)
        self._announced: set[Holding] = set()
        self._last = dict.fromkeys(("sent", "asked", "new", "all", "life"), -math.inf)
        self.elapsed, self._rival = 0.0, -1
        self._clock: float | None = None
        self.last_heard: dict[int, float] = {}
        self.dropped: Counter[Fault] = Counter()
        self.bytes_sent = self.lives = 0

    @property
    def has_company(self) -> bool:
        return bool(self._present)

    @property
    def contacts(self) -> list[int]:
        since = self.elapsed - PATIENCE - self._retry
        return sorted(robot for robot, each in self._neighbours.items() if each.heard >= since)

    @property
    def relayed_room(self) -> int:
        """The most bytes of data in one `Relayed`."""
        return self._room - packets.RELAYED_BYTES

    def is_congested(self, destination: int) -> bool:
        return destination in self._relaying

    @property
    def level(self) -> bool:
        """Whether all in range hold what this robot holds."""
        return all(neighbour.digest == self._records.digest for neighbour in self._present)

    def receive(self, data: bytes) -> bool:
        """A packet is taken whole or not at all."""
        records = self._records
        try:
            require(len(data) <= packets.MOST_BYTES, Fault.OVERSIZED)
            if not (payload := self._envelope.open(data)):
                return True
            packet = packets.parsed(payload)
            require(packet.sender != records.owner, Fault.REPLAYED)
            known = packet.sender in self._neighbours
            require(known or len(self._neighbours) < MOST_TEAMMATES, Fault.OVERSIZED)
            runs = [run for run in packet.runs if run.author != records.owner]
            require(
                len({run.author for run in runs} | records.logs.keys()) <= MOST_TEAMMATES + 1,
                Fault.OVERSIZED,
            )
            news = [records.news_in(run) for run in runs]
        except PacketError as error:
            self.dropped[error.fault] += 1
            return False
        for run, fresh in zip(runs, news, strict=True):
            if run.author in self._owed and run.life > records.logs[run.author].life:
                del self._owed[run.author]
            records.take(run, fresh)
        self._note(packet)
        return True

    def advance(self, now: float) -> None:
        """What has been received since the last call counts as heard at `now`."""
        step = 0.0 if self._clock is None else min(now - self._clock, _LONGEST_STEP)
        if step < 0:
            # A clock that is set back must not stop the robot, nor leave times in the future.
            step = 0.0
            self.last_heard = {robot: min(time, now) for robot, time in self.last_heard.items()}
        self._clock, stamp = now, arrival_stamp(self.elapsed + step, self.elapsed)
        now = self.elapsed = self.elapsed + step
        self._answers = [packets.part_bytes(x._replace(stamp=stamp)) for x in self._probes.values()]
        self._probes.clear()
        for robot in self._arrivals:
            if now - self._neighbours[robot].heard > _PRESENCE + self._retry:
                self._last["all"] = -math.inf
            self._neighbours[robot].heard, self.last_heard[robot] = now, self._clock
        self._arrivals.clear()
        since = now - _PRESENCE - self._retry
        present = {robot: each for robot, each in self._neighbours.items() if each.heard >= since}
        self._present = [*present.values()]
        self._throttle.advance(now, present.keys())
        self._retry = _RETRY + _PACKETS_A_RETRY * self._mtu / self._throttle.rate
        if self._rival >= 0 and self._is_due("life", _LIFE):
            self._records.begin_life_after(self._rival)
            self._rival, self.lives = -1, self.lives + 1

    def offer(self, run: Run) -> None:
        """Send the robot's own new records without being asked."""
        self._owed.setdefault(run.author, Spans()).add(run.after, run.last)

    def relay(self, part: Relayed) -> None:
        if len(part.data) <= self.relayed_room:
            queue = self._relaying.setdefault(part.destination, deque(maxlen=_MOST_RELAYED))
            queue.append(packets.part_bytes(part))

    def collect(self) -> list[Relayed]:
        """What has come for this robot to take or pass on, since the last call."""
        return [self._relayed.popleft() for _ in range(len(self._relayed))]

    def send(self) -> list[bytes]:
        if not self._present:
            self._owed.clear()
            self._unsent.clear()
            self._relaying.clear()
        elif not self._unsent and not self.level:
            self._unsent.extend(map(packets.part_bytes, self._requests()))
            self._unsent.extend(map(packets.part_bytes, self._holdings()))
        sent, throttle = [], self._throttle
        while throttle.is_open and (parts := self._filled()):
            sent.append(self._sealed(parts))
        waiting, self._backlog = bool(self._unsent or self._owed or self._relaying), {*self._owed}
        if (number := throttle.probe(waiting)) is not None:
            self._answers.append(packets.part_bytes(Probe(self._records.owner, number)))
        greeting = self.elapsed - self._last["sent"] >= _GREETING + waiting * self._retry
        if (self._answers and throttle.credit >= 0) or (
            greeting and throttle.credit >= self._mtu / 2
        ):
            sent.append(self._sealed(self._answered()))
        return sent

    def _note(self, packet: Packet) -> None:
        records = self._records
        neighbour = self._neighbours.setdefault(packet.sender, _Neighbour())
        neighbour.digest = packet.digest
        self._arrivals.add(packet.sender)
        self._relayed += (each for each in packet.relayed if each.via == records.owner)
        implied = (Holding(run.author, run.life, run.last) for run in packet.runs)
        for claim in implied:
            self._note_claim(neighbour, max(claim, neighbour.holdings.get(claim.author, claim)))
        for probe in packet.probes:
            if probe.author == records.owner:
                self._throttle.answered(packet.sender, probe.number, probe.stamp)
            elif probe.author == packet.sender:
                self._probes[probe.author] = probe
        for claim in packet.holdings:
            self._note_claim(neighbour, claim)
        for request in packet.requests:
            # Behind a backlog, much of what is asked for again is still on its way.
            mine = request.server == records.owner and request.author not in self._backlog
            if mine and (log := records.logs.get(request.author)):
                owed = self._owed.setdefault(request.author, Spans())
                owed.add(request.after, min(request.last, log.complete))

    def _note_claim(self, neighbour: _Neighbour, claim: Holding) -> None:
        if claim.author in neighbour.holdings or len(neighbour.holdings) <= MOST_TEAMMATES:
            neighbour.holdings[claim.author] = claim
        if self._records.is_outdated_by(claim):
            self._rival = max(self._rival, claim.life)

    def _is_due(self, what: str, period: float) -> bool:
        due = self.elapsed - self._last[what] >= period
        self._last[what] = self.elapsed if due else self._last[what]
        return due

    def _holdings(self) -> list[Holding]:
        if self._is_due("all", _ALL_HOLDINGS + self._retry):
            self._announced, self._last["new"] = set(), self.elapsed
        elif not self._is_due("new", _NEW_HOLDINGS):
            return []
        before, self._announced = self._announced, set(self._records.holdings())
        return sorted(self._announced - before)

    def _requests(self) -> list[Request]:
        if self.elapsed - self._last["asked"] < self._retry:
            return []
        records, best = self._records, {}
        others = sorted(self._neighbours.items(), key=lambda item: -item[1].heard)
        for server, neighbour in others[: len(self._present)]:
            for author, claim in (
                neighbour.holdings.items() if neighbour.digest != records.digest else ()
            ):
                log = records.logs.get(author)
                lacking = log is None or claim[1:] > (log.life, log.complete)
                if lacking and claim.last and author not in best and author != records.owner:
                    best[author] = server, claim
        requests = []
        for author, (server, claim) in best.items():
            log = records.logs.get(author)
            if log is None or log.life < claim.life or author not in records.full:
                gaps = list((log.covered if log else Spans()).gaps(claim.last))[:_GAPS_A_REQUEST]
                # Any run of a new life shows whether the records of the old one still hold.
                gaps = gaps or [(claim.last - 1, claim.last)]
                requests += [Request(server, author, *gap) for gap in gaps]
        self._last["asked"] = self.elapsed if requests else self._last["asked"]
        return requests

    def _filled(self) -> bytes:
        """The parts of the next packet."""
        parts, room = self._answered(), self._room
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
        # Destinations take turns, or one long message would look like silence to the others.
        for destination, queue in list(self._relaying.items()):
            if len(parts) + len(queue[0]) <= room:
                parts += self._relaying.pop(destination).popleft()
                self._relaying |= {destination: queue} if queue else {}
        return parts

    def _answered(self) -> bytes:
        parts = b""
        while self._answers and len(parts) + len(self._answers[-1]) <= self._room:
            parts += self._answers.pop()
        return parts

    def _run(self, author: int, after: int, last: int, room: int) -> Run | None:
        """As much of (after, last] as fits."""
        log, serial = self._records.logs[author], after
        entries: list[Entry] = []
        # In the smallest packets there is no room for the origin, and teammates fetch all anew.
        spare = self._room - packets.RUN_BYTES - self._records.codec.longest
        origin = log.origin if spare >= packets.ORIGIN_BYTES else None
        room -= packets.RUN_BYTES + packets.ORIGIN_BYTES * (origin is not None)
        for entry in log.between(after, last):
            if (room := room - packets.entry_size(entry, serial)) < 0:
                return Run(author, log.life, after, serial, entries, origin) if entries else None
            entries.append(entry)
            serial = entry.serial
        return Run(author, log.life, after, last, entries, origin) if room >= 0 else None

    def _sealed(self, parts: bytes) -> bytes:
        payload = packets.payload_of(self._records.owner, self._records.digest, parts)
        packet = self._envelope.seal(payload)
        self._throttle.spend(len(packet))
        self.bytes_sent += len(packet)
        self._last["sent"] = self.elapsed
        return packet
