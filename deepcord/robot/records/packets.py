"""The payloads of robots' packets. Each stands by itself."""

from dataclasses import dataclass, field
from typing import NamedTuple

from deepcord.io.keys import is_owner
from deepcord.network.rate import NO_STAMP
from deepcord.network.wire.envelope import PLAIN_OVERHEAD
from deepcord.network.wire.fields import Cursor, Writer, require
from deepcord.network.wire.header import HEAD_BYTES, HEADER_BYTES, Header
from deepcord.robot.records.logs import Entry, Origin

MOST_BYTES = 2**16
# The most of a run beside its records.
RUN_BYTES = 21
# The most that an origin adds to a run.
ORIGIN_BYTES = 12
MOST_LIFE = 2**48 - 1

_HOLDING, _REQUEST, _RUN, _RELAYED, _RUN_WITH_ORIGIN, _PROBE, _OFFER = range(7)
# No letter has this bit.
_TRAIL = 2**15


def trail_of(robot: int) -> int:
    """The author of a robot's second log, which has all its poses and goes to collectors only."""
    return robot | _TRAIL


def is_trail(author: int) -> bool:
    return author >= _TRAIL


def owner_of_trail(author: int) -> int:
    return author % _TRAIL


class Holding(NamedTuple):
    """The sender has this life of the author's log, complete up to `last`."""

    author: int
    life: int
    last: int


class Request(NamedTuple):
    """The sender asks the robot `server` for the serial numbers (after, last] of a log."""

    server: int
    author: int
    after: int
    last: int


class Offer(NamedTuple):
    """The sender has a trail up to `last`, and `client` is to take it towards a collector."""

    client: int
    author: int
    life: int
    last: int


class Run(NamedTuple):
    """All records of a log in (after, last] that have not been replaced."""

    author: int
    life: int
    after: int
    last: int
    entries: list[Entry]
    origin: Origin | None = None


class Relayed(NamedTuple):
    """A datagram of a session, which ends its packet. `of_round` is only for the sender's count."""

    header: Header
    data: bytes
    of_round: bool = False

    @property
    def size(self) -> int:
        return HEADER_BYTES - PLAIN_OVERHEAD - HEAD_BYTES + len(self.data)


class Probe(NamedTuple):
    """The author times its links. Each neighbour sends this back, with its `arrival_stamp`."""

    author: int
    number: int
    stamp: int = NO_STAMP


@dataclass
class Packet:
    """A decoded packet. `digest` is equal for robots that hold the same records."""

    sender: int
    digest: bytes
    holdings: list[Holding] = field(default_factory=list)
    requests: list[Request] = field(default_factory=list)
    offers: list[Offer] = field(default_factory=list)
    runs: list[Run] = field(default_factory=list)
    probes: list[Probe] = field(default_factory=list)
    relayed: Relayed | None = None


def part_bytes(part: Holding | Request | Offer | Run | Relayed | Probe) -> bytes:
    if isinstance(part, Relayed):
        return bytes([_RELAYED]) + part.header.encode() + part.data
    writer = Writer()
    origin = part.origin if isinstance(part, Run) else None
    plain = {Holding: _HOLDING, Request: _REQUEST, Run: _RUN, Probe: _PROBE, Offer: _OFFER}
    writer.counts(plain[type(part)] if origin is None else _RUN_WITH_ORIGIN)
    writer.data += part.author.to_bytes(2)
    if isinstance(part, Holding | Probe):
        writer.counts(*part[1:])
        return bytes(writer.data)
    if isinstance(part, Offer):
        writer.counts(part.life, part.last)
        return bytes(writer.data + part.client.to_bytes(2))
    writer.counts(part.after, part.last - part.after)
    if isinstance(part, Request):
        return bytes(writer.data + part.server.to_bytes(2))
    writer.counts(part.life, *origin or (), len(part.entries))
    serial = part.after
    for entry in part.entries:
        writer.counts(entry.serial - serial)
        writer.blob(entry.label)
        writer.blob(entry.body)
        serial = entry.serial
    return bytes(writer.data)


def entry_size(entry: Entry, serial_before: int) -> int:
    step = ((entry.serial - serial_before).bit_length() + 6) // 7
    return step + 1 + len(entry.label) + 1 + (len(entry.body) > 0x7F) + len(entry.body)


def payload_of(sender: int, digest: bytes, parts: bytes) -> bytes:
    """What goes into a packet's envelope. `digest` has three bytes."""
    return sender.to_bytes(2) + digest + parts


def parsed(payload: bytes) -> Packet:
    """Raises `PacketError`."""
    cursor = Cursor(payload)
    packet = Packet(_robot(cursor), cursor.take(3))
    while not cursor.exhausted:
        if (part := cursor.count(_OFFER)) == _RELAYED:
            packet.relayed = Relayed(Header.read(cursor), cursor.rest())
            break
        author = int.from_bytes(cursor.take(2))
        require(is_owner(owner_of_trail(author)))
        if part == _OFFER:
            require(is_trail(author))
            life, last = cursor.count(MOST_LIFE), cursor.count()
            packet.offers.append(Offer(_robot(cursor), author, life, last))
            continue
        if part == _PROBE:
            packet.probes.append(Probe(author, cursor.count(), cursor.count()))
            continue
        if part == _HOLDING:
            packet.holdings.append(Holding(author, cursor.count(MOST_LIFE), cursor.count()))
            continue
        after = cursor.count()
        last = after + cursor.count(2**32 - 1 - after)
        if part == _REQUEST:
            packet.requests.append(Request(_robot(cursor), author, after, last))
            continue
        life, continues = cursor.count(MOST_LIFE), part == _RUN_WITH_ORIGIN
        origin = Origin(cursor.count(life), cursor.count()) if continues else None
        packet.runs.append(run := Run(author, life, after, last, [], origin))
        serial = after
        for _ in range(cursor.count()):
            require(step := cursor.count(last - serial))
            serial += step
            run.entries.append(Entry(serial, cursor.blob(), cursor.blob()))
    return packet


def _robot(cursor: Cursor) -> int:
    owner = int.from_bytes(cursor.take(2))
    require(is_owner(owner))
    return owner
