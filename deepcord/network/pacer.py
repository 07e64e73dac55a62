"""Holds one link's packets back to its bandwidth."""

import math
from collections import deque
from typing import Generic, TypeVar

Packet = TypeVar("Packet")


class Pacer(Generic[Packet]):
    """A packet leaves when the link has had the time to carry it, and all those before it.

    Attributes:
        backlog: the bytes that are waiting.
    """

    def __init__(self, bandwidth: float | None) -> None:
        self._bandwidth, self.backlog = bandwidth, 0
        self._queue: deque[tuple[int, Packet]] = deque()
        # When the first packet in the queue has its turn.
        self._begins = -math.inf

    @property
    def busy(self) -> bool:
        return bool(self._queue)

    def add(self, packet: Packet, size: int, now: float) -> None:
        if not self._queue:
            self._begins = max(self._begins, now)
        self._queue.append((size, packet))
        self.backlog += size

    def release(self, now: float) -> list[Packet]:
        released = []
        while self._queue:
            ends = self._begins + (self._queue[0][0] / self._bandwidth if self._bandwidth else 0)
            if ends > now:
                break
            self._begins = ends
            size, packet = self._queue.popleft()
            self.backlog -= size
            released.append(packet)
        return released
