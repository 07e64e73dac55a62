"""The simulated radio, on which robots and agents run without hardware."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from deepcord import choices
from deepcord.errors import InputError, require_count
from deepcord.network.pacer import Pacer

Fate = Callable[[int, int, bytes], Iterable[int]]
"""From a sender, a receiver and a packet, to the ticks by which each copy that arrives is late."""


@dataclass(frozen=True, kw_only=True)
class Radio:
    """What a link does to packets.

    Attributes:
        reach: the distance within which two robots hear each other.
        loss: the chance that a packet is lost in range, for each receiver.
        bandwidth: what a transmitter gets beyond so many bytes a second is lost, tick by tick.
        mtu: longer packets are lost.
        buffer: the seconds for which packets beyond the bandwidth queue, before they are lost.
        delay: a packet is late by up to so many ticks, at random, so others overtake it.
        repeats: the chance that a packet arrives twice.
    """

    reach: float = choices.REACH
    loss: float = choices.LOSS
    bandwidth: float = choices.LIVE_BANDWIDTH
    mtu: int = choices.MTU
    buffer: float = 0.0
    delay: int = 0
    repeats: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        if not (self.reach >= 0 and 0 <= self.loss <= 1 and 0 < self.bandwidth < math.inf):
            raise InputError(
                "range must be from 0, loss from 0 to 1, and bandwidth finite and above 0."
            )
        require_count("seed", self.seed, 0)

    def chance(self) -> Fate:
        """Loss, delay and repeats, drawn from the seed."""
        random = np.random.default_rng(self.seed)

        def fate(sender: int, receiver: int, packet: bytes) -> list[int]:
            luck = random.random()
            copies = (luck >= self.loss) * (1 + (luck > 1 - self.repeats))
            return [int(random.integers(self.delay + 1)) for _ in range(copies)]

        return fate


class Airwaves:
    """Carries packets among `robots`, from one tick to the next. A tick lasts `seconds`.

    A robot has one transmitter for all in range, or else one for each receiver.

    Attributes:
        fate: by default the radio's `chance`.
    """

    def __init__(self, radio: Radio, robots: int, seconds: float) -> None:
        self._radio, self._robots, self._seconds, self.fate = radio, robots, seconds, radio.chance()
        self._queues: dict[tuple[int, int | None], Pacer[bytes]] = {}
        self._flying: dict[tuple[int, int], list[bytes]] = defaultdict(list)
        self.tick = 0

    def send(self, sender: int, receiver: int | None, packet: bytes) -> None:
        """Even on the thinnest link, a tick has room for one packet."""
        radio = self._radio
        if (queue := self._queues.get((sender, receiver))) is None:
            rate = radio.bandwidth * self._seconds if radio.buffer else None
            queue = self._queues[sender, receiver] = Pacer(rate)
        room = max(radio.bandwidth * (self._seconds + radio.buffer), radio.mtu) - queue.backlog
        if len(packet) <= min(radio.mtu, room):
            queue.add(packet, len(packet), self.tick)

    def advance(self, in_range: Callable[[int, int], bool] = lambda *_: True) -> None:
        """End the tick. What has left a transmitter reaches the robots now in its range."""
        self.tick += 1
        for (sender, receiver), queue in self._queues.items():
            hearers = range(self._robots) if receiver is None else [receiver]
            for packet in queue.release(self.tick):
                for hearer in (x for x in hearers if x != sender and in_range(sender, x)):
                    for delay in self.fate(sender, hearer, packet):
                        self._flying[self.tick + delay, hearer].append(packet)

    def arrivals(self, robot: int) -> list[bytes]:
        """What reaches this robot in the present tick."""
        return self._flying.pop((self.tick, robot), [])
