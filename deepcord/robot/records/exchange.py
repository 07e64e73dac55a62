"""A robot's end of the wire: it takes in every packet, and keeps its ports supplied."""

import math
from collections import Counter, deque
from collections.abc import Iterable

from deepcord import choices
from deepcord.network.rate import arrival_stamp
from deepcord.network.wire import Envelope, Fault, PacketError, require
from deepcord.network.wire.envelope import PLAIN_OVERHEAD
from deepcord.robot.records import packets
from deepcord.robot.records.packets import Holding, Packet, Relayed, Run
from deepcord.robot.records.port import MOST_RELAYED, Port
from deepcord.robot.records.store import News, RecordStore
from deepcord.robot.records.throttle import UNLIMITED

# In seconds. A robot with nothing to say shows this often that it is there.
_GREETING = 0.55
# However short the patience, so many greetings must be lost before it runs out.
_GREETINGS_A_PATIENCE = 8
# In seconds, between new lives, so that two robots of one name do not flood the team.
_LIFE = 10.0
# In seconds. It outlasts every wait, and a far longer step would round away all later ones.
_LONGEST_STEP = 3600.0


class Exchange:
    """Has a port for each of `receivers`, where None is all in range. Each has the `bandwidth`.

    Attributes:
        elapsed: the seconds since the first `advance`, less any jumps of the clock.
        last_heard: by robot, on the caller's clock.
        dropped: how many packets were refused, by cause.
        lives: how often the team has held other records under this robot's name.
        channel_mtu: the `mtu` for a `Channel`, which allows only for the plain envelope.
    """

    def __init__(
        self,
        records: RecordStore,
        tag: bytes,
        secret: bytes | None,
        bandwidth: float | None,
        mtu: int,
        receivers: Iterable[int | None] = (None,),
        patience: float = choices.PATIENCE,
    ) -> None:
        mtu, bandwidth = min(mtu, packets.MOST_BYTES), min(bandwidth or math.inf, UNLIMITED)
        self._records, self.envelope, self._patience = records, Envelope(tag, secret, mtu), patience
        self.channel_mtu = mtu - self.envelope.overhead + PLAIN_OVERHEAD
        greeting = min(_GREETING, patience / _GREETINGS_A_PATIENCE)
        self.ports = {
            each: Port(records, self.envelope, bandwidth, mtu, greeting) for each in receivers
        }
        self._arrivals: set[int] = set()
        self._relayed = deque[Relayed](maxlen=MOST_RELAYED)
        self.elapsed, self._rival, self._reborn, self.lives = 0.0, -1, -math.inf, 0
        self._clock: float | None = None
        self.last_heard: dict[int, float] = {}
        self.dropped: Counter[Fault] = Counter()

    @property
    def has_company(self) -> bool:
        return any(port.has_company for port in self.ports.values())

    @property
    def contacts(self) -> list[int]:
        """The robots that have been heard within the patience."""
        return sorted(
            robot
            for port in self.ports.values()
            for robot, each in port.neighbours.items()
            if each.heard >= self.elapsed - self._patience - port.retry
        )

    @property
    def level(self) -> bool:
        """Whether all in range hold what this robot holds."""
        return all(port.level for port in self.ports.values())

    @property
    def bytes_sent(self) -> int:
        return sum(port.bytes_sent for port in self.ports.values())

    @property
    def dropped_by_cause(self) -> dict[str, int]:
        return {fault.value: self.dropped[fault] for fault in Fault}

    def port_to(self, robot: int) -> Port | None:
        return self.ports.get(robot) or self.ports.get(None)

    def receive(self, data: bytes) -> bool:
        """A packet is taken whole or not at all."""
        records = self._records
        try:
            require(len(data) <= packets.MOST_BYTES, Fault.OVERSIZED)
            if not (payload := self.envelope.open(data)):
                return True
            packet = packets.parsed(payload)
            require(packet.sender != records.owner, Fault.REPLAYED)
            if (port := self.port_to(packet.sender)) is None:
                raise PacketError
            known = packet.sender in port.neighbours
            require(known or len(port.neighbours) < records.most_teammates, Fault.OVERSIZED)
            offers = {x.author: x.last for x in packet.offers if x.client == records.owner}
            runs = [run for run in packet.runs if records.wants(run.author)]
            named = {run.author for run in runs}.union(records.logs, records.offered, offers)
            authors = set(map(packets.owner_of_trail, named))
            require(len(authors) <= records.most_teammates + 1, Fault.OVERSIZED)
            news = [records.news_in(run) for run in runs]
        except PacketError as error:
            self.dropped[error.fault] += 1
            return False
        records.offered |= offers
        for run, fresh in zip(runs, news, strict=True):
            self._take(run, fresh, port)
        port.note(packet)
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
        self.elapsed += step
        self.last_heard |= dict.fromkeys(self._arrivals, now)
        for port in self.ports.values():
            port.advance(self.elapsed, stamp, self._arrivals)
        self._arrivals.clear()
        if self._rival >= 0 and self.elapsed - self._reborn >= _LIFE:
            self._records.begin_life_after(self._rival)
            self._rival, self._reborn, self.lives = -1, self.elapsed, self.lives + 1

    def publish(self, run: Run) -> None:
        """Add to the robot's own log, and send that without being asked."""
        if run.entries:
            self._take(run, self._records.news_in(run), None)

    def collect(self) -> list[Relayed]:
        """What has come for this robot to take or pass on, since the last call."""
        return [self._relayed.popleft() for _ in range(len(self._relayed))]

    def send(self, last: bool = False) -> list[tuple[int | None, bytes]]:
        """Packets, each after its receiver. The `last` ones do not wait for their turn."""
        ports = self.ports.items()
        return [(to, x) for to, port in ports for x in ([port.farewell()] if last else port.send())]

    def _take(self, run: Run, news: News, source: Port | None) -> None:
        """News goes straight on through the other ports, whose robots cannot have overheard it."""
        log = self._records.logs.get(run.author)
        for port in self.ports.values():
            if log is not None and run.life > log.life:
                port.withdraw(run.author)
            if news and port is not source:
                port.offer(run.author, run.after, run.last)
        self._records.take(run, news)

    def _note(self, packet: Packet) -> None:
        records = self._records
        self._arrivals.add(packet.sender)
        if packet.relayed is not None and packet.relayed.header.via == records.owner:
            self._relayed.append(packet.relayed)
        implied = (Holding(run.author, run.life, run.last) for run in packet.runs)
        rivals = filter(records.is_outdated_by, (*implied, *packet.holdings))
        self._rival = max([self._rival, *(claim.life for claim in rivals)])
