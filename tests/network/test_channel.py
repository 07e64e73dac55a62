from dataclasses import dataclass

import numpy as np
import pytest

from deepcord.network.channel import Channel
from deepcord.network.wire import HEADER_BYTES, Datagram, Note, Reader, encode


@dataclass(frozen=True)
class Text(Note, kind=120):
    """Its first byte is its topic."""

    data: bytes

    @property
    def topic(self):
        return self.data[0]

    def write(self, writer):
        writer.data += self.data

    @classmethod
    def read(cls, reader):
        raise NotImplementedError


class Pair:
    """Two channels. `fate(size)` gives the delay of each copy of a packet that arrives."""

    def __init__(self, fate, mtu=300, lockstep=False):
        self.ends, self.fate = [Channel(lockstep, mtu) for _ in range(2)], fate
        self.turn, self.flying, self.sizes, self.received = 0, {}, [], []

    def run(self, turns):
        for _ in range(turns):
            for side, end in enumerate(self.ends):
                for datagram in end.flush((b"", None) if end.wants_boundary else None):
                    data = datagram.encode()
                    self.sizes += [] if side else [HEADER_BYTES + len(data)]
                    for delay in self.fate(HEADER_BYTES + len(data)):
                        arrival = 1 - side, Datagram.read(Reader(data, None, 0), datagram.sequence)
                        self.flying.setdefault(self.turn + delay, []).append(arrival)
            for side, datagram in self.flying.pop(self.turn, []):
                self.received += filter(None, self.ends[side].open(datagram, bytes))
            self.turn += 1
        return self


@pytest.mark.parametrize("lockstep", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_notes_arrive_whole_and_once_through_loss_repeats_and_reordering(seed, lockstep):
    random = np.random.default_rng(seed)
    copies = [0.3, 0.6, 0.1]
    pair = Pair(lambda _: random.integers(6, size=random.choice(3, p=copies)), lockstep=lockstep)
    notes = [Text(bytes([topic]) + random.bytes(random.integers(5000))) for topic in range(30)]
    for note in notes:
        pair.ends[0].post(note)
        pair.run(random.integers(4))
    received = pair.run(400).received
    assert (received if lockstep else sorted(received)) == list(map(encode, notes))
    assert max(pair.sizes) <= 300 and not pair.ends[0].blocked


def test_a_newer_note_takes_the_place_of_one_under_way():
    pair = Pair(lambda _: [])
    for data in (b"a old", b"a new"):
        pair.ends[0].post(Text(data))
        pair.run(3)
    pair.fate = lambda _: [0]
    assert pair.run(20).received == [encode(Text(b"a new"))]


def test_only_the_lost_pieces_of_a_long_note_go_again():
    random = np.random.default_rng(0)
    pair = Pair(lambda _: [2] * (random.random() > 0.1), mtu=1400)
    pair.ends[0].post(Text(bytes(100_000)))
    assert len(pair.run(40).received) == 1
    assert sum(pair.sizes) < 1.35 * 100_000


def test_a_short_note_does_not_wait_for_the_proof_of_its_loss_on_a_slow_link():
    random = np.random.default_rng(0)
    pair = Pair(lambda _: [random.integers(31)] * (random.random() < 0.5)).run(100)
    waits = []
    for topic in range(40):
        pair.ends[0].post(Text(bytes([topic])))
        posted = pair.turn
        while len(pair.received) <= topic:
            pair.run(1)
        waits.append(pair.turn - posted)
    # One copy takes 15 turns if it arrives at all, and the proof of its loss about 20 more.
    assert np.mean(waits) < 13 and max(waits) < 30


def test_repeats_on_a_slow_link_that_loses_nothing_do_not_look_like_a_block():
    random = np.random.default_rng(0)
    pair = Pair(lambda _: [random.integers(28, 31)]).run(100)
    pair.ends[0].post(Text(b"short"))
    assert not any(pair.run(1).ends[0].blocked for _ in range(100))


def test_a_slow_link_that_keeps_its_order_gets_no_more_copies_than_a_quick_one():
    pair = Pair(lambda _: [20]).run(100)
    pair.ends[0].post(Text(bytes(200)))
    assert sum(size > 200 for size in pair.run(100).sizes) == 5


def test_nothing_long_is_repeated_into_a_silent_link():
    pair = Pair(lambda _: [])
    pair.ends[0].post(Text(bytes(10_000)))
    first = sum(pair.run(1).sizes)
    assert sum(pair.run(100).sizes) - first < 100 * 60


def test_repeats_back_off_and_a_link_that_drops_long_packets_is_noticed():
    pair = Pair(lambda size: [0] * (size < 4000), mtu=None)
    pair.ends[0].post(Text(bytes(5000)))
    assert pair.run(100).ends[0].blocked and not pair.ends[1].blocked
    assert sum(size > 4000 for size in pair.sizes) < 20
